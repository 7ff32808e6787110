"""Running all forms on the same labellings."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuwedge._backends.batches import Batch, BatchJob
from gpuwedge._backends.portable import PortableBackend
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host, is_foreign, to_host
from gpuwedge._core.run import Run
from gpuwedge._formulas.weights import WeightedEdges, count_job, table_job
from gpuwedge._inference.comparison.enhancement import Enhanced
from gpuwedge._inference.comparison.forms import Form, Squares
from gpuwedge._inference.comparison.maps import Largest, MapValues, StepDown
from gpuwedge._inference.null import Null
from gpuwedge._inference.pvalues.permutation import Plan
from gpuwedge._inference.pvalues.tails import TailCounter
from gpuwedge._inference.run import Engine
from gpuwedge._inputs.design import Design


@dataclass(frozen=True)
class _Forms:
    """The `Tails` of some forms. All statistics are kept, and the maps' hits are summed."""

    forms: tuple[Form, ...]
    n_kept: int
    n_events: int

    def counter(self, backend: Backend) -> TailCounter:
        bound = [form.bind(backend) for form in self.forms]

        def count(batch: Batch, size: int, _: int) -> tuple[Host, Host]:
            found = [evidence(batch, size) for evidence in bound]
            hits = [np.zeros(0, np.int64), *(each.hits for each in found if each.hits is not None)]
            return np.concatenate(hits), np.stack([to_host(a.statistics)[:size] for a in found])

        return count


class Findings(NamedTuple):
    """For each form by its name: the observed statistic, those of the labellings, and any map."""

    observed: dict[str, float]
    null: dict[str, Host]
    maps: dict[str, MapValues]


def _observed_batch(graph: WeightedEdges, design: Design, backend: Backend) -> Batch:
    """Return the true labels. The forms give the same bits on every back end."""
    codes, groups = design.samples.codes, design.counts.shape[1]
    first, second = codes[graph.edges].T
    weights = np.ones(len(first)) if graph.weights is None else graph.weights
    within = backend.put(np.bincount(first, weights * (first == second), groups)[:, None])
    labels = design.group_of_unit[:, None]
    if groups > 2:
        return Batch(backend.put(labels.astype(np.int32)), within, groups, backend)
    return Batch(backend.put((labels == 0).astype(np.uint8)), within[:1], 1, backend)


def _statistic(form: Form, batch: Batch) -> float:
    return float(to_host(form.bind(batch.backend)(batch, 1).statistics)[0])


def run_forms(
    forms: dict[str, Form],
    graph: WeightedEdges,
    design: Design,
    null: Null,
    engine: Engine,
    run: Run,
) -> Findings:
    """Compute each form under the true labels and under the null's.

    A map's form is replaced in ``forms`` by its sorted copy, so that not both are held.
    """
    batch = _observed_batch(graph, design, PortableBackend(Run(working_memory=run.working_memory)))

    def observe(form: Form) -> float:
        if isinstance(form, Squares) and is_foreign(form.columns):
            return engine.on_backend(
                lambda gpu: _statistic(form, _observed_batch(graph, design, gpu))
            )
        return _statistic(form, batch)

    steps: dict[str, StepDown] = {}
    for name, form in forms.items():
        if isinstance(form, Largest | Enhanced):
            forms[name] = form = form.mapped(batch)
            assert form.steps is not None
            steps[name] = form.steps
    tails = _Forms(tuple(forms.values()), null.size, sum(own.n_hits for own in steps.values()))
    observed = {name: observe(form) for name, form in forms.items()}
    if batch.groups == 1:
        edges = count_job([graph], design.unit_of, null.labelling())
    else:
        edges = table_job(graph, design, null.keys)  # type: ignore[assignment]
    job = BatchJob(edges, edges.steps + batch.groups * sum(form.entries for form in tails.forms))
    tally = engine.tally(Plan(job, tails, null))
    assert tally.kept is not None
    hits = np.split(tally.hits, np.cumsum([own.n_hits for own in steps.values()]))
    return Findings(
        observed,
        dict(zip(forms, tally.kept, strict=True)),
        {
            name: own.values(counts, null)
            for (name, own), counts in zip(steps.items(), hits, strict=False)
        },
    )
