"""Each term of `anova` is tested over the units that it varies over."""

import numpy as np
import pytest
from scipy import stats

import gpuwedge as gw
from tests.conftest import need
from tests.inference.test_linear_models import adonis

QUICK = {"n_resamples": 199, "rng": 1}
ROW = np.arange(80)
TWO_BY_TWO = {"a": np.array(["p", "q"])[ROW % 2], "b": np.array(["r", "s"])[ROW // 2 % 2]}


@pytest.fixture(autouse=True)
def _with_formulas():
    need("formulaic")


def test_one_features_interaction_is_found(rng):
    data = rng.normal(size=(80, 50)) + 3 * (ROW % 2)[:, None]
    data[:, 7] += 3.6 * (ROW % 4 == 3)
    result = gw.anova(data, "a * b", TWO_BY_TWO, test="b:a", **QUICK)["a:b"]
    assert result.pvalue <= 0.01
    assert np.flatnonzero(result.features.pvalue_adjusted <= 0.05).tolist() == [7]


def test_a_square_is_found(rng):
    age = rng.uniform(20, 80, 60)
    data = rng.normal(size=(60, 10)) + ((age - 50) ** 2 / 200)[:, None]
    assert gw.anova(data, "age + I(age**2)", {"age": age}, **QUICK)["I(age ** 2)"].pvalue == 0.005


def visits(n_subjects, n_times, n_repeats):
    subject, time, _ = np.indices((n_subjects, n_times, n_repeats)).reshape(3, -1)
    return {"subject": subject, "time": 1.0 * time, "group": np.where(subject < 8, "x", "y")}


@pytest.mark.parametrize("role", ["strata", "subjects"])
def test_group_by_time_has_the_t_of_the_subjects_changes(rng, role):
    table = visits(20, 2, 4)
    data = rng.normal(size=(40, 3)).repeat(4, axis=0) + rng.normal(size=(160, 3)) / 3
    data += 5 * table["time"][:, None]
    changes = np.diff(data.reshape(20, 2, 4, 3).mean(axis=2), axis=1)[:, 0]
    expected = stats.ttest_ind(changes[8:], changes[:8])
    terms = gw.anova(data, "group * time", table, test="group:time", **{role: "subject"}, **QUICK)
    result = terms["group:time"]
    assert result.features.t == pytest.approx(expected.statistic)
    assert result.features.low == pytest.approx(expected.confidence_interval().low)
    assert result.features.pvalue == pytest.approx(expected.pvalue, abs=0.15)  # 4 standard errors
    assert result.n_subjects == 20


def test_a_slope_within_subjects_has_the_t_of_their_own_slopes(rng):
    table = visits(14, 5, 1)
    slopes = rng.normal(0, 3, size=(14, 30))
    data = rng.normal(size=(70, 30)) + slopes[table["subject"]] * table["time"][:, None]
    own = np.array([np.polyfit(range(5), rows, 1)[0] for rows in data.reshape(14, 5, 30)])
    result = gw.anova(data, "time", table, subjects="subject", **QUICK)["time"]
    assert result.features.t == pytest.approx(stats.ttest_1samp(own, 0).statistic)
    assert result.features.pvalue_adjusted.min() > 0.05


def test_categories_within_subjects_are_permuted_and_say_so(rng):
    table, data = visits(12, 3, 1), rng.normal(size=(36, 4))
    result = gw.anova(data, "C(time)", table, subjects="subject", **QUICK)["C(time)"]
    assert result.parts == gw.compare(data, table["time"], strata=table["subject"], **QUICK).parts
    assert "a subject's own trend" in " ".join(result.notes)
    options = {"subjects": "subject", "adjust": "regression", **QUICK}
    assert gw.anova(data, "C(time)", table, **options)["C(time)"].adjust == "regression"


def test_a_term_between_subjects_has_the_shares_of_their_means(rng):
    table, data = visits(20, 3, 1), rng.normal(size=(60, 4))
    age = rng.normal(size=20)
    table["age"] = age[table["subject"]]
    result = gw.anova(data, "group + age", table, subjects="subject", **QUICK)["group"]
    means, tested = data.reshape(20, 3, 4).mean(axis=1), 1.0 * (np.arange(20) < 8)
    expected = adonis(tested, np.column_stack([np.ones(20), age]), means)
    assert (result.partial_r_squared, result.pseudo_f) == pytest.approx(expected)
    assert result.r_squared == pytest.approx(adonis(tested, np.ones((20, 1)), means)[0])


CAGES = {"cage": (ROW // 5).astype(str), "arm": np.where(ROW < 40, "drug", "sham")}


def test_nested_cages_are_subjects(rng):
    data = rng.normal(size=(80, 5)) + 2 * rng.normal(size=(16, 5))[ROW // 5]
    terms = gw.anova(data, "arm/cage", CAGES, **QUICK)
    expected = gw.compare(data, CAGES["arm"], subjects=CAGES["cage"], **QUICK)
    assert terms["arm"].parts == expected.parts
    assert terms["arm:cage"].pvalue == 0.005


@pytest.mark.parametrize(("formula", "strata"), [("arm + cage", None), ("arm", "cage")])
def test_a_term_that_is_constant_in_its_blocks_names_subjects(rng, formula, strata):
    with pytest.raises(ValueError, match=r"'arm' is determined by .* subjects="):
        gw.anova(rng.normal(size=(80, 2)), formula, CAGES, strata=strata)


@pytest.mark.slow
def test_the_order_of_the_rows_changes_only_the_draws(rng):
    data, table = rng.normal(size=(90, 8)), {"g": np.repeat(list("abc"), 30)}
    table["age"] = rng.normal(size=90) + np.arange(90) // 30
    data[:30] += 0.3
    forward = gw.anova(data, "g + age", table, test="g", rng=1)["g"].pvalue
    reverse = {name: values[::-1] for name, values in table.items()}
    backward = gw.anova(data[::-1], "g + age", reverse, test="g", rng=1)["g"].pvalue
    assert forward == pytest.approx(backward, abs=4 * np.sqrt(2 * forward * (1 - forward) / 9999))


def test_timestamps_have_the_slopes_of_their_minutes(rng):
    data = rng.normal(size=(80, 3)) + ROW[:, None] / 20
    times = np.datetime64("2024-05-01T09:00") + ROW.astype("timedelta64[m]")
    of_times, of_minutes = (gw.associate(data, outcome, **QUICK) for outcome in (times, 1.0 * ROW))
    assert of_times.features.t == pytest.approx(of_minutes.features.t, rel=1e-6)
    assert of_times.r_squared == pytest.approx(of_minutes.r_squared, rel=1e-6)


@pytest.mark.filterwarnings("ignore::gpuwedge.DesignWarning")
def test_a_group_with_a_batch_of_its_own_has_the_share_of_least_squares(rng):
    groups, data = np.arange(60) % 3, rng.normal(size=(60, 4))
    batch = np.where(groups == 2, 2, np.arange(60) // 30)
    result = gw.compare(data, groups, strata=batch, **QUICK)
    expected = adonis(np.eye(3)[groups], np.eye(3)[batch], data)
    assert (result.partial_r_squared, result.pseudo_f) == pytest.approx(expected)


def test_a_level_that_is_left_out_is_not_counted(rng):
    table = {"g": ["c", *"ab" * 20], "age": rng.normal(size=41)}
    with pytest.warns(gw.DesignWarning, match="Left out 'c'"):
        terms = gw.anova(rng.normal(size=(41, 3)), "g + age", table, test="g", **QUICK)
    assert terms.to_frame()["df"].tolist() == [1]


def test_a_doubtful_interaction_gets_a_warning(rng):
    counts = rng.poisson(5, (80, 6))
    with pytest.warns(gw.DesignWarning, match="transform='clr'"):
        gw.anova(counts, "a * b", TWO_BY_TWO, test="a:b", metric="braycurtis", **QUICK)
    few = {name: values[:15] for name, values in TWO_BY_TWO.items()}
    with pytest.warns(gw.DesignWarning, match="only 3 rows"):
        gw.anova(counts[:15], "a * b", few, test="a:b", **QUICK)


def test_an_outcome_is_one_column(rng):
    pandas = need("pandas")
    data, outcomes = rng.normal(size=(30, 3)), rng.normal(size=(30, 2))
    names = [f"s{row}" for row in range(30)]
    for index in None, names:
        with pytest.raises(ValueError, match="several columns"):
            gw.associate(
                pandas.DataFrame(data, index), pandas.DataFrame(outcomes, index, ["x", "y"])
            )


def test_an_ordered_outcome_counts_by_its_order(rng):
    pandas = need("pandas")
    data, ranks = rng.normal(size=(30, 3)), (np.arange(30) + 1) % 3
    stage = pandas.Categorical.from_codes(ranks, ["mild", "bad", "worst"], ordered=True)
    expected = gw.associate(data, ranks, **QUICK)
    frame = pandas.DataFrame(data).assign(stage=stage)
    for given in (data, stage), (data, frame.stage), (data, frame[["stage"]]), (frame, "stage"):
        assert gw.associate(*given, **QUICK).features.t == pytest.approx(expected.features.t)
    with pytest.raises(ValueError, match="holds text"):
        gw.associate(data, stage.as_unordered())


def test_strata_of_one_row_are_named(rng):
    with pytest.raises(ValueError, match="within the strata"):
        gw.associate(rng.normal(size=(20, 2)), rng.normal(size=20), strata=range(20))
