"""The steps of an analysis, each against something that shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._engine import engine_for
from gpuwedge._inference.choices import Choices
from gpuwedge._inference.forms.run import FormsRun, resample
from gpuwedge._inference.measure.geometry import measure
from gpuwedge._inference.nulls.groups import permute_groups
from gpuwedge._inference.parts import permuted
from gpuwedge._inference.parts.evidence import weigh
from gpuwedge._inference.question import Question
from gpuwedge._inputs.options import check_run
from gpuwedge._study import Measure, Study

RUN = check_run("numpy", 1, None, False, None, 5)
CHOICES = Choices(n_resamples=1300)


def null_of(data, groups):
    study = Study.of_samples({"data": data}, {"labels": groups}, Measure(), RUN, many=True)
    question = Question.of_groups(study, {})
    null = permute_groups(question, CHOICES)
    return null, permuted.choose_parts(question, null, CHOICES)


def test_one_geometry_serves_any_labels_and_stays_as_it_was():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 5))
    data[0] += 100  # a far row, whose lengths are limited
    engine = engine_for(RUN, None, 0)
    first = null_of(data, np.arange(60) % 2)[0]
    geometry = measure(first.rows, RUN, engine, score=first.score)

    for groups in (np.arange(60) % 2, np.arange(60) // 20, data[:, 1] > 0.5):
        null, parts = null_of(data, groups)
        forms = permuted.forms_of(geometry, null, parts, None, engine)[0]
        combined = weigh(parts, [resample(forms, null.resampling(), engine)]).combined
        afresh = gw.compare(data, groups, n_resamples=1300, rng=5)
        assert combined.pvalue == afresh.pvalue
        assert [z for z, _, _ in combined.parts] == [a.statistic for a in afresh.parts.values()]
    np.testing.assert_allclose(
        geometry.lengths.report(geometry.lengths.matrix), gw.pairwise_distances(data)
    )


@pytest.mark.parametrize("n_groups", [2, 3])
def test_a_continued_run_equals_one_that_never_stopped(n_groups):
    data = np.random.default_rng(1).normal(size=(45, 4))
    null, parts = null_of(data, np.arange(45) % n_groups)
    engine = engine_for(RUN, None, 0)
    geometry = measure(null.rows, RUN, engine, score=null.score)

    def forms():
        return permuted.forms_of(geometry, null, parts, None, engine)[0]

    run = FormsRun(forms(), null.resampling(), engine)
    for stop, size in (100, 512), (600, 1024), (None, 1300):
        shorter = replace(null, study=replace(null.study, n_resamples=size))
        whole = resample(forms(), shorter.resampling(), engine)
        so_far = run.advance(stop)
        assert so_far.scheme.size == size
        np.testing.assert_equal(so_far.null, whole.null)
        np.testing.assert_equal(so_far.maps, whole.maps)
