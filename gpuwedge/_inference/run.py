"""The one driver of all tests: problem, null, moments, statistics, p-values, result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

from gpuwedge._backends.protocol import Backend
from gpuwedge._core.arrays import Host
from gpuwedge._inference.null import Null
from gpuwedge._inference.pvalues.permutation import Job, Plan, Tally
from gpuwedge._inference.pvalues.tails import Tails
from gpuwedge._inputs.design import Design
from gpuwedge._version import __version__

Result = TypeVar("Result", covariant=True)


@dataclass(frozen=True)
class Settings:
    """The checked options that all tests have."""

    design: Design
    n_resamples: int
    seed: int
    notes: tuple[str, ...]


class Resampled(NamedTuple):
    """What the labellings showed. Without resamples there are no p-values, and nothing is kept."""

    pvalues: list[float] | None
    """One for each tail event."""
    kept: Host | None
    """The first labellings' sums or statistics, for the null distributions."""


class Problem(Protocol[Result]):
    """One test, ready to run."""

    settings: Settings

    def moments(self) -> Any:
        """Return the null's means and covariances of the sums."""

    def statistics(self, moments: Any, null: Null, resample: Callable[[Plan], Tally]) -> Any:
        """Return the statistics, with their observed values. Warn if they mean little."""

    def tails(self, statistics: Any) -> Tails:
        """Return the tail events whose frequencies are the p-values."""

    def job(self, null: Null) -> Job:
        """Return the sums to take under each labelling."""

    def result(self, statistics: Any, resampled: Resampled, about: dict[str, Any]) -> Result:
        """Return the public result. ``about`` has the fields that all results share."""


class Engine(Protocol):
    """Where the labellings are run."""

    name: str

    def on_backend(self, job: Callable[[Backend], Result]) -> Result:
        """Run a job in this process."""

    def tally(self, plan: Plan) -> Tally: ...


def run(problem: Problem[Result], engine: Engine) -> Result:
    """Run a test."""
    settings, design = problem.settings, problem.settings.design
    null = Null.of(design, settings.n_resamples, settings.seed)
    moments = problem.moments()
    statistics = problem.statistics(moments, null, engine.tally)
    resampled = Resampled(None, None)
    if null.size:
        tally = engine.tally(Plan(problem.job(null), problem.tails(statistics), null))
        resampled = Resampled(list(map(null.pvalue, tally.hits.tolist())), tally.kept)
    return problem.result(statistics, resampled, common_fields(settings, null, engine))


def common_fields(settings: Settings, null: Null, engine: Engine) -> dict[str, Any]:
    """Return the fields that all results have."""
    design = settings.design
    return {
        "names": design.samples.names,
        "sizes": design.samples.sizes,
        "n_resamples": null.size,
        "exact": null.exact,
        "n_strata": design.n_strata,
        "n_subjects": design.n_units if design.has_subjects else None,
        "seed": settings.seed,
        "backend": engine.name,
        "_design": design,
        "_notes": settings.notes,
        "_release": __version__,
    }
