"""Pickles as a version and plain data.

Since version 3, a pickle calls `restore` with the name of a result's class, the version, and a dict
of its fields. Those are numbers, text, tuples, dicts and NumPy arrays; a graph and a design are
dicts too. So `restore` is the only name in this package that a pickle holds, and it must stay here.

To add or rename a field, raise `VERSION`, and add a step to `_UPGRADES`. Tests and parts are stored
by name, and a result shows those that it holds, so a new statistic needs no step.
`_inference.edge_tests.legacy` opens versions 1 and 2.
"""

from dataclasses import fields
from typing import Any

from gpuwedge._core.messages import InputWarning, warn
from gpuwedge._graphs.graph import Graph
from gpuwedge._graphs.storage import FAULTY_ON_A_CLUSTER
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.labels import Samples

VERSION = 6


def _from_version_3(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Version 4 records the release, and a multiscale result's dispersions."""
    added: dict[str, Any] = {"_release": None} if "graph" in state else {}
    if kind == "MultiscaleResult":
        added["_dispersions"] = ()
    return state | added


def _from_version_4(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Version 5 adds effect sizes and other questions to a comparison. Those have defaults."""
    if kind == "Comparison" and len(state["names"]) == 2:
        return state | {"reference": state["names"][1]}
    return state


def _from_version_5(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """Version 6 says how covariates were allowed for. Its other new fields have defaults."""
    if kind != "Comparison":
        return state
    if state.get("_question") == "term":
        return state  # it was tested by neither of today's schemes
    was_matched = state.get("_imbalance") or state.get("_allowed_for")
    return state | {"adjust": "matching" if was_matched else None}


_UPGRADES = {3: _from_version_3, 4: _from_version_4, 5: _from_version_5}
_KINDS: dict[str, type["Stored"]] = {}


class Stored:
    """A dataclass that pickles in this way."""

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)

    def _state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        state = self._state()
        if "graph" in state:
            state["graph"] = state["graph"]._state()
            state["_design"] = _design_state(state["_design"])
        return restore, (type(self).__name__, VERSION, state)


def restore(kind: str, version: int, state: dict[str, Any]) -> Any:
    """Return the result that a pickle holds."""
    if version > VERSION:
        raise ValueError(
            f"This result was pickled in format {version} by a newer gpuwedge; this one reads up "
            f"to format {VERSION}. Upgrade gpuwedge."
        )
    for old in range(version, VERSION):
        state = _UPGRADES[old](kind, state)
    if "graph" in state:
        _check_cluster(kind, state)
        graph, design = Graph._from_state(state["graph"]), _design(state["_design"])
        state = {**state, "graph": graph, "_design": design}
    return _KINDS[kind](**state)


def _check_cluster(kind: str, state: dict[str, Any]) -> None:
    """Warn of a result whose graph the faulty release may have searched for on a cluster."""
    on_cluster = state["backend"] == "dask" and state["_release"] == FAULTY_ON_A_CLUSTER
    searched = state["graph"]["header"]["kind"] not in ("given", "mdp")
    from_matrix = kind == "Comparison" and state["landmarks"] is None
    if on_cluster and searched and not from_matrix:
        warn(
            f"This result may be wrong: gpuwedge {FAULTY_ON_A_CLUSTER} computed it on a cluster, "
            "where exact graphs joined the wrong rows. Run the analysis again.",
            InputWarning,
        )


def _design_state(design: Design) -> dict[str, Any]:
    return {
        "codes": design.samples.codes,
        "names": design.samples.names,
        "are_levels": design.samples.are_levels,
        "unit_of": design.unit_of,
        "counts": design.counts,
        "has_subjects": design.has_subjects,
        "n_strata": design.n_strata,
        "matched": dict(design.matched),
        "rows": design.rows,
        "n_given": design.n_given,
        "is_one_sided": design.is_one_sided,
    }


def _design(state: dict[str, Any]) -> Design:
    of_samples = {name: state[name] for name in ("codes", "names", "are_levels") if name in state}
    return Design(Samples(**of_samples), **{a: b for a, b in state.items() if a not in of_samples})
