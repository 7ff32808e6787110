"""Sum some forms under the true labels, and then under each resample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuwedge._backends.batches import Batch, BatchJob
from gpuwedge._backends.permutations import PermutationScheme
from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Array, Host, is_foreign, to_host
from gpuwedge._core.run import Run
from gpuwedge._engine import engine_for, permutation_work
from gpuwedge._inference.forms.form import Coded
from gpuwedge._inference.forms.max_t import MapValues, MaxT
from gpuwedge._inference.forms.regressors import Indicators
from gpuwedge._inputs.design import Design
from gpuwedge._permutation import Engine, Job, PermutationRun, Plan, TailCounter


class Resampling(NamedTuple):
    """What a null scheme gives a run."""

    observed: Batch
    """The true regressors."""
    scheme: PermutationScheme
    job: Callable[[int], Job]
    """Gives the job that draws the batches, from the products that each resample leads to."""

    @classmethod
    def of_labels(
        cls, design: Design, scheme: PermutationScheme, is_recoded: bool = False
    ) -> "Resampling":
        """Permute a design's labels."""
        observed = Batch.observed(design.group_of_unit, scheme.n_groups)
        return cls(observed, scheme, lambda entries: BatchJob(scheme, entries, is_recoded))


class Resampled(NamedTuple):
    """For each form by its name: the observed statistic, those of the resamples, and any map."""

    observed: dict[str, float]
    null: dict[str, Host]
    maps: dict[str, MapValues]
    scheme: PermutationScheme
    clusters: Any = None
    """See `ClusterMass.formed`."""


def _gathered(arrays: Sequence[Array], backend: Backend) -> Host:
    """Join some vectors on the host. From a GPU, that takes one transfer."""
    if backend.is_gpu:
        return to_host(np.concatenate(list(map(backend.put, arrays))))
    return np.concatenate(list(map(to_host, arrays)))


@dataclass(frozen=True)
class _AllForms:
    """The `Tails` of some forms. All statistics are kept, and the maps' exceedances are summed."""

    forms: tuple[Coded, ...]
    n_kept: int
    n_events: int

    def counter(self, backend: Backend) -> TailCounter:
        bound = [(coded, coded.form.bind(backend)) for coded in self.forms]

        def count(batch: Batch, *_: int) -> tuple[Host, Host]:
            outcomes = [statistic(coded.batch(batch, backend)) for coded, statistic in bound]
            statistics = _gathered([values for values, _ in outcomes], backend)
            of_maps = [counts.ravel() for _, counts in outcomes if counts is not None]
            exceedances = _gathered(of_maps, backend) if of_maps else np.zeros(0, np.int64)
            return exceedances, statistics.reshape(len(bound), -1)

        return count


def _observe(forms: dict[str, Coded], labels: Batch, backend: Backend) -> dict[str, float]:
    """Return each form's statistic under the true labels, and rank the maps in ``forms``."""
    statistics = {}
    for name, coded in forms.items():
        # All back ends give the same bits, and one permutation is not worth an upload.
        place = backend.host
        batch = labels
        if any(map(is_foreign, vars(coded.form).values())):
            place = backend
            batch = replace(labels, labels=backend.put(labels.labels)) if place.is_gpu else labels
        batch = coded.batch(batch, place)

        is_unranked_map = getattr(coded.form, "steps", False) is None
        if is_unranked_map:
            coded = coded._replace(form=coded.form.ranked(batch, place))
            forms[name] = coded
        statistics[name] = float(coded.form.bind(place)(batch)[0][0])
    return statistics


def _formed(mass: Coded, labels: Batch, backend: Backend) -> Any:
    return mass.form.formed(mass.batch(labels, backend.host), backend.host)


class FormsRun:
    """The run of some forms. It can be looked at, and continued.

    A map's form is replaced in ``forms`` by its ranked copy, so that not both are held.
    """

    def __init__(self, forms: dict[str, Coded], resampling: Resampling, engine: Engine) -> None:
        self._observed = engine.on_backend(
            lambda backend: _observe(forms, resampling.observed, backend)
        )
        self._clusters = None
        if "mass" in forms:
            self._clusters = engine.on_backend(partial(_formed, forms["mass"], resampling.observed))
        self._maps = {
            name: form.steps for name, (form, _) in forms.items() if hasattr(form, "steps")
        }
        n_events = sum(steps.n_events for steps in self._maps.values())
        tails = _AllForms(tuple(forms.values()), resampling.scheme.size, n_events)
        job = resampling.job(sum(form.entries for form, _ in forms.values()))
        self._run = PermutationRun(Plan(job, tails, resampling.scheme), engine)

    def advance(self, stop: int | None = None) -> Resampled:
        """Go on to so many resamples in all, or to the end. Return what they show."""
        null = self._run.advance(stop)
        scheme = self._run.scheme_so_far
        assert null.kept is not None
        maps = {}
        start = 0
        for name, steps in self._maps.items():
            maps[name] = steps.values(null.exceedances[start : start + steps.n_events], scheme)
            start += steps.n_events
        statistics = dict(zip(self._observed, null.kept, strict=True))
        return Resampled(self._observed, statistics, maps, scheme, self._clusters)


def resample(forms: dict[str, Coded], resampling: Resampling, engine: Engine) -> Resampled:
    """Run some forms to the end."""
    return FormsRun(forms, resampling, engine).advance()


def map_of_columns(columns: Any, design: Design, groups: Indicators, run: Run) -> MapValues:
    """Test a few more columns on the host, as a follow-up."""
    backend = run.backend if run.backend in ("numpy", "numba") else "auto"
    work = min(1.0, permutation_work(design.n_units, 20 * columns.size, groups.scheme.size))
    engine = engine_for(replace(run.quiet(), backend=backend, client=None), None, work)
    forms = {"map": Coded(MaxT.of(columns, groups))}
    return resample(forms, Resampling.of_labels(design, groups.scheme), engine).maps["map"]
