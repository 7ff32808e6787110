"""The commands that read files and test them."""

import json
import os
import sys
import textwrap
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuwedge import plot
from gpuwedge._cli.analysis import check_combination, for_plot, run_study, run_test, screen_groups
from gpuwedge._cli.reading import Reading, load
from gpuwedge._cli.sources import file_of
from gpuwedge._core.files import check_target, replacing
from gpuwedge._core.messages import ALPHA, import_extra, printable
from gpuwedge._graphs.graph import Graph
from gpuwedge._inputs.atlas import load_image
from gpuwedge._inputs.options import check_run
from gpuwedge._output.files import foreseen_files
from gpuwedge._output.folder import check_folder
from gpuwedge._output.style import matplotlib
from gpuwedge._results.edge_count import SweepResult
from gpuwedge._results.screen import ScreenResult
from gpuwedge._results.tail import TailEstimate
from gpuwedge._results.text import relation
from gpuwedge.io._cohort import expand


def _check_outputs(options: Namespace) -> None:
    """Fail before the work, not after it."""
    for name, value in _for_the_report(options).items():
        if not options.out:
            raise ValueError(f"--{name} is for the report, so it needs --out.")
        load_image(value, name)
    listed = map(file_of, filter(None, [options.labels, *(options.strata or ()), options.subjects]))
    given = [options.distances, options.mask, *listed]
    given += [str(file) for path in options.inputs for file in expand(path) or ()]
    taken = {
        os.path.realpath(path) for path in [*options.inputs, *given, options.load_graph] if path
    }
    for path in filter(None, (options.plot, options.save_graph)):
        if (target := str(check_target(path))) in taken:
            raise ValueError(f"Writing {path} would overwrite another file of this command.")
        taken.add(target)
    if options.out:
        check_folder(options.out)
    if options.plot and options.command == "anova":
        raise ValueError("--plot draws one test. For the figures of all terms, use --out.")
    if options.plot:
        import_extra("matplotlib", "plot", "--plot")
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(f"--plot needs a .png, .pdf, .svg or .jpg file; got {options.plot}.")


def _tables(options: Namespace) -> list[str]:
    """Name the tables that --out will hold."""
    if options.command == "anova":
        return ["terms"]
    if options.command == "screen":
        return ["groups"]
    wanted = {"features": options.inputs, "pairs": options.pairs, "subsets": options.by}
    wanted["clusters"] = any(
        [options.tfce, options.cluster_threshold, options.cluster_p, options.adjacency]
    )
    return ["observations", *(name for name, given in wanted.items() if given)]


def _for_the_report(options: Namespace) -> dict[str, Any]:
    """Return the keywords of ``save`` that were given."""
    given = {name: getattr(options, name) for name in ("subpeaks", "atlas", "underlay")}
    return {name: value for name, value in given.items() if value is not None}


def _loaded_graph(options: Namespace) -> Graph | None:
    if not options.load_graph:
        return None
    graph = Graph.load(options.load_graph)
    return graph if options.k is None else graph.up_to(options.k)


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    distributed = import_extra("distributed", "dask", "--scheduler")
    return distributed.Client(address, timeout=10, set_as_default=False)


def _meaning(pvalue: float, least: float) -> str:
    if least > ALPHA and pvalue > ALPHA:
        return (
            f"This test cannot tell (p {relation(pvalue)}): however much the samples differed, its "
            f"p-value could not be below {least:.3g}."
        )
    if pvalue <= ALPHA:
        return (
            f"The samples differ at the 5% level (p {relation(pvalue)}): if they came from one "
            "distribution, that would be the chance of a result at least as extreme."
        )
    return (
        f"No difference shows at the 5% level (p {relation(pvalue)}). That does not prove the "
        "distributions equal: a difference may be too small for samples of this size."
    )


def _draw(path: str, reading: Reading, result: Any, sweep: SweepResult | None) -> None:
    if isinstance(result, ScreenResult):
        figure = matplotlib("figure").Figure((8, 5), layout="constrained")
        plot.hits(result, ax=figure.subplots())
    else:
        has_features = reading.samples and result.graph.metric != "precomputed"
        data = tuple(reading.samples.values()) if has_features else None
        figure = plot.report(result, data, sweep)
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def _show(options: Namespace, result: Any, tail: TailEstimate | None = None) -> None:
    if options.json:
        more = {} if tail is None else {"tail": tail.to_dict()}
        print(json.dumps(result.to_dict() | more, indent=2), flush=True)
    else:
        print(f"\n{result}\n" if tail is None else f"\n{result}\n\n{tail}\n", flush=True)


def run_command(options: Namespace, warned: list[str]) -> None:
    """Read, build, test and report. ``warned`` grows by each warning that is shown."""

    def say(text: str) -> None:
        lines = textwrap.fill(printable(text), 100, break_long_words=False, break_on_hyphens=False)
        print(lines, file=sys.stderr if options.json else sys.stdout, flush=True)

    running = {
        name: getattr(options, name)
        for name in ("backend", "workers", "working_memory", "progress")
    }
    check_run(**running)
    check_combination(options)
    _check_outputs(options)
    graph = _loaded_graph(options)
    reading = load(options, graph)
    if options.out:
        layout = next((sample.layout for sample in reading.samples.values()), None)
        check_folder(options.out, foreseen_files(options.out, _tables(options), layout))
    for line in reading.said:
        say(line)

    def keep(built: Graph) -> None:
        if options.save_graph:
            built.save(options.save_graph)
            say(f"Saved the graph to {options.save_graph}.")

    with _client(options.scheduler) as client:
        run = replace(check_run(**running, client=client, rng=options.seed), keep=keep)
        result: Any
        if options.command != "test":
            analysis = screen_groups if options.command == "screen" else run_study
            result = analysis(options, reading, run)
            assumed = (f"Warning: {message}" for message in warned if message not in result.notes)
            result = replace(result, reading=(*reading.said, *assumed))
            try:  # a closed pipe must not lose the files, nor a full disk the result
                if options.out:
                    result.save(options.out, **_for_the_report(options))
            finally:
                _show(options, result)
            drawn: tuple[Any, SweepResult | None] = result, None
        else:
            study, result = run_test(options, reading, graph, run)
            tail = None
            if options.tail:
                tail = result.tail(backend=run.backend, workers=run.workers, progress=run.progress)
            _show(options, result, tail)
            if not options.json:
                say(_meaning(result.pvalue, study.design.least_pvalue(options.resamples)))
            drawn = for_plot(options, study, result) if options.plot else (result, None)
        if options.out:
            say(f"Wrote the report and the tables to {options.out}.")
        if options.plot:
            _draw(options.plot, reading, *drawn)
            say(f"Wrote {options.plot}.")
