"""From the flags to the test that they ask for."""

import shlex
import subprocess
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

from gpuwedge._cli.reading import Reading, describe_groups
from gpuwedge._cli.sources import has_groups
from gpuwedge._core.messages import holding_warnings
from gpuwedge._core.run import Run
from gpuwedge._formulas.statistics import NAMES
from gpuwedge._graphs.build import GraphOptions
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.analyses import run_association, run_comparison, run_one_sample
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.edge_tests.k_samples import run_k_samples
from gpuwedge._inference.edge_tests.two_samples import run_discrete, run_sweep, run_two_samples
from gpuwedge._inference.models.terms import run_anova
from gpuwedge._inference.multiscale.analysis import run_multiscale
from gpuwedge._inference.screens.analysis import Screening, run_screen
from gpuwedge._inputs.containers import is_scans
from gpuwedge._inputs.formula import read_formula
from gpuwedge._inputs.labels import Factor
from gpuwedge._inputs.numbers import parse
from gpuwedge._results.comparison import Comparison
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.screen import ScreenResult
from gpuwedge._results.terms import Terms
from gpuwedge._study import Measure, Study
from gpuwedge.io._dataset import find
from gpuwedge.io._read import read

_PLOTTED_RESAMPLES = 9999  # of the sweep that only a plot asks for

_OF_ANY_GRAPH = "graph", "weights", "algorithm", "load_graph", "sweep", "pairs"
_HAVE_NO_USE = {
    "load_graph": (
        "graph",
        "metric",
        "standardize",
        "weights",
        "algorithm",
        "approximate",
        "equalize",
    ),
    "discrete": (*_OF_ANY_GRAPH, "save_graph", "approximate"),
    "multiscale": (*_OF_ANY_GRAPH, "discrete", "statistic", "kappa"),
    "pairs": ("sweep", "kappa"),
    "tail": ("sweep", "discrete", "multiscale", "pairs"),
}


def _given(flags: Namespace, name: str) -> bool:
    value = getattr(flags, name, None)
    return value is not None and value is not False


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def check_combination(flags: Namespace) -> None:
    """Refuse a flag that another would leave without effect."""
    if flags.distances and flags.metric not in (None, "precomputed"):
        raise ValueError("--distances are computed already, so --metric has no use.")
    for name, others in _HAVE_NO_USE.items():
        useless = [other for other in others if _given(flags, name) and _given(flags, other)]
        if useless and name == "load_graph":
            raise ValueError(f"{_flag(useless[0])} cannot change a graph that --load-graph reads.")
        if useless:
            raise ValueError(f"{_flag(useless[0])} has no use with {_flag(name)}. Leave one out.")


def _is_of_groups(flags: Namespace, labels: Factor) -> bool:
    """Tell whether the flags ask for the test of several groups."""
    groups = len(labels.values)
    if groups <= 2 and not _given(flags, "pairs") and flags.statistic in (None, *NAMES):
        return False
    for name in ("multiscale", "discrete", "sweep", "kappa", "tail"):
        if _given(flags, name):
            raise ValueError(
                f"{_flag(name)} is for the tests of two samples. There are {groups:,} groups: "
                f"{describe_groups(labels)}. Choose two with --compare A B."
            )
    return True


def _measure(flags: Namespace) -> Measure:
    metric = "precomputed" if flags.distances else flags.metric or "euclidean"
    return Measure(metric, flags.standardize, flags.transform, rarefy=flags.rarefy)


def make_study(
    flags: Namespace, reading: Reading, graph: Graph | None, run: Run, many: bool
) -> Study:
    """Return the study of what was read. ``graph`` is a saved one."""
    if graph is not None:
        return Study.of_graph(graph, reading.columns, run, many)
    measure = _measure(flags)
    lenient = flags.command == "compare"
    return Study.of_samples(
        reading.samples, reading.columns, measure, run, many, lenient, flags.categorical
    )


def _group_named(name: str | None, labels: Factor, flag: str) -> Any:
    if name is not None and (place := find(name, labels.values)) is None:
        raise ValueError(f"{flag} needs one of the groups {describe_groups(labels)}.")
    return None if name is None or place is None else labels.values[place]


def chosen_pairs(pairs: Any, labels: Factor) -> object:
    """Return what --pairs asks for, as Python would be given it."""
    if pairs is None:
        return None
    place = None if pairs is True else find(pairs, labels.values)
    if place is not None:
        return [labels.values[place]]
    if pairs == "rest":
        return pairs
    if pairs not in (True, "all"):
        raise ValueError(f"--pairs needs one of the groups {describe_groups(labels)}.")
    return "all"


def run_test(
    flags: Namespace, reading: Reading, graph: Graph | None, run: Run
) -> tuple[Study, Any]:
    """Return the study, and the result of ``gpuwedge test``."""
    many = _is_of_groups(flags, reading.labels)
    study = make_study(flags, reading, graph, run, many)
    options = GraphOptions(
        kind=flags.graph or "mst",
        k=flags.k,
        weights=flags.weights,
        algorithm=flags.algorithm or "auto",
        approximate=flags.approximate,
    )
    statistic, resamples = flags.statistic or "weighted", flags.resamples
    if many:
        pairs = chosen_pairs(flags.pairs, reading.labels)
        result = run_k_samples(study, options, statistic, pairs, resamples, flags.equalize)
        return replace(study, design=result._design), result
    study = study.equalized(flags.equalize)
    kappa = 1.0 if flags.kappa is None else flags.kappa
    if flags.multiscale:
        return study, run_multiscale(study, flags.k, flags.approximate, resamples)
    if flags.discrete:
        k = 3 if flags.k is None else flags.k
        return study, run_discrete(study, flags.discrete, k, statistic, kappa, resamples)
    analysis = run_sweep if flags.sweep else run_two_samples
    return study, analysis(study, options, statistic, kappa, resamples)


def for_plot(flags: Namespace, study: Study, result: Any) -> tuple[Any, SweepResult | None]:
    """Return the result to draw, and the sweep over k where the test has one."""
    if flags.discrete or not isinstance(result, EdgeCountResult | SweepResult):
        return result, None
    last = result.results[result.ks[-1]] if isinstance(result, SweepResult) else result
    study = replace(study, source=last.graph, run=replace(study.run, keep=None))
    resamples = min(flags.resamples, _PLOTTED_RESAMPLES) or _PLOTTED_RESAMPLES
    test = study, GraphOptions(), last.test, last.kappa, resamples
    with holding_warnings():  # the test itself has given them
        if isinstance(result, SweepResult):
            return run_two_samples(*test), result
        return result, run_sweep(*test)


def _centre(flags: Namespace) -> Any:
    """Return what --against gives: a number, or the one row or scan in a file."""
    if (number := parse(flags.against, ".")) is not None:
        return number
    return flags.against if is_scans([flags.against]) else read(flags.against)


def run_study(flags: Namespace, reading: Reading, run: Run) -> Comparison | Terms:
    """Return the result of compare, associate or anova, with the command that gives it again."""
    pairs = chosen_pairs(flags.pairs, reading.labels)
    choices = Choices(
        approximate=flags.approximate,
        parts=flags.parts,
        pairs=pairs[0] if isinstance(pairs, list) else pairs,
        reference=_group_named(flags.reference, reading.labels, "--reference"),
        scores=flags.scores,
        equalize="auto" if flags.equalize is None else flags.equalize,
        tfce=flags.tfce,
        adjacency=int(flags.adjacency) if (flags.adjacency or "").isdigit() else flags.adjacency,
        cluster_threshold=flags.cluster_threshold,
        cluster_p=flags.cluster_p,
        n_resamples=flags.resamples,
        adjust=flags.adjust,
        alternative=flags.alternative,
    )
    result: Comparison | Terms
    if has_groups(flags):
        result = run_comparison(make_study(flags, reading, None, run, many=True), choices)
    else:
        roles = {role: column for role, column in reading.columns.items() if role != "labels"}
        formula = read_formula(flags.formula) if flags.command == "anova" else None
        study = Study.without_groups(
            reading.samples, roles, _measure(flags), run, flags.categorical, formula
        )
        if formula is not None:
            result = run_anova(study, choices, formula, flags.test, flags.sequential)
        elif flags.command == "associate":
            result = run_association(study, choices)
        else:
            result = run_one_sample(study, choices, _centre(flags))
    return replace(result, _command=_command(flags, run))


def screen_groups(flags: Namespace, reading: Reading, run: Run) -> ScreenResult:
    """Return the result of screen, with the command that gives it again."""
    control = _group_named(flags.control, reading.labels, "--control")
    screening = Screening.of(reading.samples, reading.columns, control, _measure(flags), run)
    result = run_screen(screening, flags.fdr, flags.resamples)
    return replace(result, _command=_command(flags, run))


def _command(flags: Namespace, run: Run) -> str:
    seed = [] if flags.seed is not None else ["--seed", str(run.seed)]
    quoted = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return quoted(["gpuwedge", *flags.words, *seed])
