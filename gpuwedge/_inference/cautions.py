"""Warnings about results that do not mean what they seem to."""

from gpuwedge._core.messages import warn
from gpuwedge._graphs.diagnostics import exact_dot
from gpuwedge._graphs.graph import Graph
from gpuwedge._inference.statistics import Statistic
from gpuwedge._inputs.design import Design
from gpuwedge._inputs.subjects import size_imbalance

# Within these limits bench/levels.py finds every test's 5% level between 2.5% and 7.5%.
LEAST_SAMPLE = 10
MOST_HUB_SHARE = 0.2

_LEVEL = 20  # a p-value of 0.05 needs this many labellings


def hub_share(graph: Graph) -> float:
    """Return the largest node's share of the squared degrees."""
    return int(graph.degrees.max()) ** 2 / max(1, exact_dot(graph.degrees, graph.degrees))


def size_notes(design: Design) -> tuple[str, ...]:
    """Warn if the subjects' sizes tell the groups apart, and return the warning as a note."""
    if (imbalance := size_imbalance(design)) is None:
        return ()
    note = (
        f"{imbalance} Use equalize=True (--equalize). It thins the rows before the graph is built, "
        "so a given graph must be rebuilt: pass the data itself, with subjects= and equalize=True."
    )
    warn(note)
    return (note,)


def caution(graph: Graph, design: Design, name: str, chosen: Statistic, asymptotic: bool) -> None:
    """Warn about the chosen test. ``asymptotic``: its p-value is the asymptotic one."""
    if not chosen.informative:
        warn(
            f"The graph says nothing about the samples: the {name} statistic is the same under "
            "every labelling, as on a complete or an empty graph. It is reported as 0 with p = 1. "
            "Use a smaller k, or another graph."
        )
    elif design.restricted and (ways := design.n_labellings(_LEVEL - 1)):
        warn(
            f"This design has only {ways} labellings, so no p-value can be below 1/{ways}, and "
            "none can reach 0.05. More subjects, or larger strata, are needed."
        )
    elif asymptotic and (movable := design.movable) < LEAST_SAMPLE:
        warn(
            f"The asymptotic p-value is unreliable where the smaller sample has only {movable} "
            f"observations that can change label (fewer than {LEAST_SAMPLE}). "
            "Use permutations: n_resamples=9999."
        )
    elif asymptotic and hub_share(graph) > MOST_HUB_SHARE:
        warn(
            f"The asymptotic p-value is unreliable on a graph dominated by hubs: one node has "
            f"{graph.degrees.max():,} of the {len(graph.edges):,} edges. "
            "Use permutations: n_resamples=9999."
        )
