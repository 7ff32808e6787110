"""``gpuwedge test``."""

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
from gpuwedge._api import analyse, equalized, graph_of, pooled_data
from gpuwedge._cli.sources import file_of
from gpuwedge._cli.study import Study, load
from gpuwedge._core.files import check_target, replacing
from gpuwedge._core.messages import import_extra, printable
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.problems.two_samples import Sweep, TwoSamples, check_statistic
from gpuwedge._inference.run import check_settings
from gpuwedge._inputs.design import as_design
from gpuwedge._inputs.labels import as_samples
from gpuwedge._inputs.options import check_run, check_seed
from gpuwedge._results.edge_count import EdgeCountResult, SweepResult
from gpuwedge._results.report import relation

_LEVEL = 0.05
_PLOTTED_RESAMPLES = 9999  # of the sweep that only a plot asks for


def _check_outputs(options: Namespace) -> None:
    """Fail before the work, not after it."""
    listed = map(file_of, filter(None, [options.labels, options.strata, options.subjects]))
    given = [options.distances, options.mask, *listed]
    taken = {
        os.path.realpath(path) for path in [*options.inputs, *given, options.load_graph] if path
    }
    for path in filter(None, (options.plot, options.save_graph)):
        if (target := str(check_target(path))) in taken:
            raise ValueError(f"Writing {path} would overwrite another file of this command.")
        taken.add(target)
    if options.plot:
        import_extra("matplotlib", "plot", "--plot")
        if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise ValueError(f"--plot needs a .png, .pdf, .svg or .jpg file; got {options.plot}.")


def _loaded_graph(options: Namespace) -> Graph | None:
    if options.distances and options.metric not in (None, "precomputed"):
        raise ValueError("--distances are computed already, so --metric has no use.")
    if not options.load_graph:
        return None
    for flag in ("graph", "metric", "standardize", "algorithm", "equalize"):
        if getattr(options, flag):
            raise ValueError(f"--{flag} cannot change a graph that --load-graph reads.")
    graph = Graph.load(options.load_graph)
    return graph if options.k is None else graph.up_to(options.k)


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    distributed = import_extra("distributed", "dask", "--scheduler")
    return distributed.Client(address, timeout=10, set_as_default=False)


def _meaning(pvalue: float) -> str:
    if pvalue <= _LEVEL:
        return (
            f"The samples differ at the 5% level (p {relation(pvalue)}): if they came from one "
            "distribution, that would be the chance of a result at least as extreme."
        )
    return (
        f"No difference shows at the 5% level (p {relation(pvalue)}). That does not prove the "
        "distributions equal: a difference may be too small for samples of this size."
    )


def _draw(path: str, study: Study, result: EdgeCountResult, sweep: SweepResult) -> None:
    samples = tuple(study.samples.values())
    data = samples if len(samples) == 2 else next(iter(samples), None)
    figure = plot.report(result, None if result.graph.metric == "precomputed" else data, sweep)
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def run(options: Namespace) -> None:
    """Read, build, test and report."""

    def say(text: str) -> None:
        lines = textwrap.fill(printable(text), 100, break_long_words=False, break_on_hyphens=False)
        print(lines, file=sys.stderr if options.json else sys.stdout, flush=True)

    running = {
        name: getattr(options, name)
        for name in ("backend", "workers", "working_memory", "progress")
    }
    check_run(**running)
    _check_outputs(options)
    graph = _loaded_graph(options)
    study = load(options, graph)
    for line in study.said:
        say(line)
    seed = check_seed(options.seed)
    strata, subjects = study.factors.get("strata"), study.factors.get("subjects")
    design = as_design(as_samples(study.labels), strata, subjects)
    if graph is None:
        metric = "precomputed" if options.distances else options.metric or "euclidean"
        data = pooled_data(study.samples, metric, options.standardize, len(study.samples) == 1)
        if options.equalize:
            data, design = equalized(data, design, seed)
    settings = check_settings(design, options.resamples, seed, int(options.sweep))
    choice = check_statistic(settings, options.statistic, options.kappa)
    with _client(options.scheduler) as client:
        where = check_run(**running, client=client)
        if graph is None:
            recipe = options.graph or "mst", options.k, options.algorithm or "auto"
            here = replace(where, client=None) if options.distances else where
            graph = graph_of(data, *recipe, seed, here)
        if options.save_graph:
            graph.save(options.save_graph)
            say(f"Saved the graph to {options.save_graph}.")
        result: Any = analyse(
            (Sweep if options.sweep else TwoSamples)(graph, settings, choice), graph, None, where
        )
        if options.json:
            print(json.dumps(result.to_dict(), indent=2), flush=True)
        else:
            print(f"\n{result}\n")
            say(_meaning(result.pvalue))
        if options.plot:
            resamples = min(options.resamples, _PLOTTED_RESAMPLES) or _PLOTTED_RESAMPLES
            settings = replace(settings, n_resamples=resamples)
            if isinstance(result, SweepResult):
                _draw(
                    options.plot,
                    study,
                    analyse(TwoSamples(graph, settings, choice), graph, None, where),
                    result,
                )
            else:
                _draw(
                    options.plot,
                    study,
                    result,
                    analyse(Sweep(graph, settings, choice), graph, None, where),
                )
            say(f"Wrote {options.plot}.")
