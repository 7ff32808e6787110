"""The speed and memory of `anova`, with 9,999 resamples. Quick mode has smaller jobs."""

import numpy as np

import gpuwedge as gw
from bench.checks import Checked, check_on_first_rows
from bench.common import Row, in_new_process, ratio
from gpuwedge._core.run import DEFAULT_MEMORY


def term(data, formula, test):
    """Test one term of a study with groups, ages and sites."""
    rng = np.random.default_rng(1)
    row = np.arange(len(data))
    table = {"group": np.array(["a", "b"])[row % 2], "site": rng.integers(4, size=len(data))}
    table["age"] = rng.normal(size=len(data)) + row % 2 / 2

    def of_rows(rows, **run):
        columns = {name: values[rows] for name, values in table.items()}
        options = {"test": test, "rng": 0, "progress": False} | run
        return gw.anova(data[rows], formula, columns, **options)[test]

    def check(result):
        check_on_first_rows(of_rows, len(data), result.backend)

    return Checked(lambda: of_rows(slice(None)), check)


def _measured(shape, job, warm_up):
    """Return a job's time, its peak memory, and the memory that was in use before it."""
    code = f"""
        from bench.comparisons import halves
        from bench.models import term
        if importlib.util.find_spec("cupy"):
            import cupy  # only a large job looks for a GPU, so no warm-up loads it
        whole = gaussian(*{shape}, 'f4')
        data = whole[{warm_up}]
        {job}()
        data = whole
        before = memory('VmRSS')
        found = seconds({job}), before
    """
    (time, before), peak = in_new_process(code)
    return time, peak, before


def models(quick):
    scale = 10 if quick else 1
    shape = 200, 100_000 // scale
    main_effect = "term(data, 'group + age + C(site)', 'group')"
    time, peak, _ = _measured(shape, main_effect, ":, :5000")
    plain_time, plain_peak, _ = _measured(shape, "halves(data)", ":, :5000")
    job = "anova, a group given age and site, {:,} x {:,}".format(*shape)
    yield ratio(job, "time / compare", time, plain_time, "<= 2.5")
    yield Row(job, "peak memory / compare", peak / plain_peak, "<= 1.5")

    shape = 100_000 // scale, 100
    time, peak, before = _measured(shape, "term(data, 'group * age', 'group:age')", ":4000")
    job = "anova, an interaction, {:,} x {:,}".format(*shape)
    yield Row(
        job, "added memory / default budget", (peak - before) / DEFAULT_MEMORY, "<= 1", (time,)
    )
