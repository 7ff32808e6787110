"""From the flags to the test that they ask for."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from gpuwedge._api.discrete import run_discrete
from gpuwedge._api.k_samples import run_k_samples
from gpuwedge._api.multiscale import run_multiscale
from gpuwedge._api.steps import Call, equalized, pooled_data
from gpuwedge._cli.study import Study, describe_groups
from gpuwedge._core.messages import holding_warnings
from gpuwedge._distances.data import Data
from gpuwedge._graphs.build import GraphOptions, check_recipe
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.problems.two_samples import Sweep, TwoSamples, check_statistic
from gpuwedge._inference.run import check_settings
from gpuwedge._inference.statistics import NAMES
from gpuwedge._inputs.design import as_design
from gpuwedge._inputs.labels import as_groups, as_samples
from gpuwedge._results.edge_count import SweepResult
from gpuwedge.io._dataset import find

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
}


def _given(flags: Namespace, name: str) -> bool:
    value = getattr(flags, name)
    return value is not None and value is not False


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def check_combination(flags: Namespace) -> None:
    """Refuse a flag that another would leave without effect."""
    if flags.distances and flags.metric not in (None, "precomputed"):
        raise ValueError("--distances are computed already, so --metric has no use.")
    for name, others in _HAVE_NO_USE.items():
        for other in others if _given(flags, name) else ():
            if _given(flags, other) and name == "load_graph":
                raise ValueError(f"{_flag(other)} cannot change a graph that --load-graph reads.")
            if _given(flags, other):
                raise ValueError(f"{_flag(other)} has no use with {_flag(name)}. Leave one out.")


class Analysis:
    """One command's test. ``graph`` is a saved one."""

    def __init__(self, flags: Namespace, study: Study, graph: Graph | None, call: Call) -> None:
        self._flags, self._study, self._call = flags, study, call
        self._statistic = flags.statistic or "weighted"
        self._options = GraphOptions(
            flags.graph or "mst",
            flags.k,
            flags.weights,
            flags.algorithm or "auto",
            approximate=flags.approximate,
        )
        self._graph = graph
        groups = len(study.labels.values)
        self._many = groups > 2 or _given(flags, "pairs") or self._statistic not in NAMES
        for name in ("multiscale", "discrete", "sweep", "kappa") if self._many else ():
            if _given(flags, name):
                raise ValueError(
                    f"{_flag(name)} is for the tests of two samples. There are {groups:,} groups: "
                    f"{describe_groups(study.labels)}. Choose two with --compare A B."
                )
        samples = (as_groups if self._many else as_samples)(study.labels)
        self._design = as_design(
            samples, study.factors.get("strata"), study.factors.get("subjects")
        )

    def _data(self) -> Data:
        flags, samples = self._flags, self._study.samples
        metric = "precomputed" if flags.distances else flags.metric or "euclidean"
        return pooled_data(samples, metric, flags.standardize, self._call.run, len(samples) == 1)

    def _compare(self) -> object:
        pairs, names = self._flags.pairs, self._study.labels.values
        if pairs is None:
            return None
        place = None if pairs is True else find(pairs, names)
        if place is not None:
            return [names[place]]
        if pairs not in (True, "all"):
            raise ValueError(
                f"--pairs needs one of the groups {describe_groups(self._study.labels)}."
            )
        return "all"

    def run(self, keep: Any) -> Any:
        """Return the result. ``keep`` is called with the graph, as soon as there is one."""
        flags, call, graph, design = self._flags, self._call, self._graph, self._design
        if self._many:
            test = self._statistic, self._compare(), flags.resamples, flags.equalize
            result = run_k_samples(graph or self._data(), design, self._options, *test, call)
            keep(result.graph)
            return result
        if graph is None:
            data, design = equalized(self._data(), design, flags.equalize, call.seed)
        settings = self._settings = check_settings(
            design, flags.resamples, call.seed, int(flags.sweep or flags.multiscale)
        )
        if flags.multiscale:
            found = run_multiscale(data, flags.k, flags.approximate, settings, call)
            keep(found.graph)
            return found
        kappa = 1.0 if flags.kappa is None else flags.kappa
        choice = self._choice = check_statistic(settings, self._statistic, kappa)
        if flags.discrete:
            k = 3 if flags.k is None else flags.k
            return run_discrete(data, flags.discrete, k, settings, choice, call)
        if graph is None:
            graph = call.build(data, check_recipe(self._options, data.n))
        keep(graph)
        self._graph = graph
        return call.analyse((Sweep if flags.sweep else TwoSamples)(graph, settings, choice), graph)

    def for_plot(self, result: Any) -> tuple[Any, SweepResult | None]:
        """Return the result to draw, and the sweep over k where the test has one."""
        graph = self._graph
        if self._many or graph is None:
            return result, None
        resamples = min(self._settings.n_resamples, _PLOTTED_RESAMPLES) or _PLOTTED_RESAMPLES
        settings = replace(self._settings, n_resamples=resamples)
        with holding_warnings():  # the test itself has given them
            if isinstance(result, SweepResult):
                return self._call.analyse(TwoSamples(graph, settings, self._choice), graph), result
            return result, self._call.analyse(Sweep(graph, settings, self._choice), graph)
