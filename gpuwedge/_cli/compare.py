"""From the flags of ``gpuwedge compare`` to the analysis that `compare` runs."""

import shlex
from argparse import Namespace
from dataclasses import replace

from gpuwedge._cli.analysis import chosen_pairs, make_study
from gpuwedge._cli.reading import Reading
from gpuwedge._core.run import Run
from gpuwedge._inference.comparison import Choices, run_comparison
from gpuwedge._inputs.labels import factor_of, refuse_measurements
from gpuwedge._results.comparison import Comparison
from gpuwedge.io._numbers import parse


def run_compare(flags: Namespace, reading: Reading, run: Run) -> Comparison:
    """Return the result, with the command that gives it again."""
    numbers = [parse(name, ".") for name in reading.labels.values]
    if None not in numbers and not flags.only:
        coded = factor_of(numbers)
        refuse_measurements(coded._replace(codes=coded.codes[reading.labels.codes]))
    pairs = chosen_pairs(flags.pairs, reading.labels)
    choices = Choices(
        approximate=flags.approximate,
        parts=flags.parts,
        pairs=pairs[0] if isinstance(pairs, list) else pairs,
        equalize="auto" if flags.equalize is None else flags.equalize,
        tfce=flags.tfce,
        n_resamples=flags.resamples,
    )
    result = run_comparison(make_study(flags, reading, None, run, many=True), choices)
    seed = [] if flags.seed is not None else ["--seed", str(run.seed)]
    return replace(result, _command=shlex.join(["gpuwedge", *flags.words, *seed]))
