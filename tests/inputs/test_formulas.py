"""Every term of a formula is tested, or refused by name."""

import keyword

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._inputs.formula import read_formula
from gpuwedge._inputs.labels import factor_of
from gpuwedge._inputs.model_matrix import terms_of
from tests.conftest import need

QUICK = {"n_resamples": 39, "rng": 1}
RNG = np.random.default_rng(0)
DATA = RNG.normal(size=(36, 3))
AGE = RNG.uniform(20, 80, 36)
SITE = np.array(list("abc" * 12))
SEX = np.array(list("ffmm" * 9))
TABLE = {"age": AGE, "site": SITE, "sex": SEX, "body": AGE, "id": [f"s{at}" for at in range(36)]}
OF_OTHERS = "center", "Treatment", "Intercept", "C", "Q", "np", "scale", "df", "_variable_0_"
NAMES = st.one_of(
    st.sampled_from([*OF_OTHERS, *keyword.kwlist, "Soil.Moisture", "body-site", "a:b", "16S", "1"]),
    st.text(
        st.characters(exclude_categories=["Cs"], exclude_characters="`"), min_size=1, max_size=6
    ),
)


@pytest.fixture(autouse=True, scope="module")
def _with_formulas():
    need("formulaic")


@settings(max_examples=60)
@given(
    st.lists(NAMES, min_size=3, max_size=3, unique=True),
    st.sampled_from(["{}", "np.log({})", "I({} ** 2)", "scale({})", "poly({}, 2)", "bs({}, df=4)"]),
    st.sampled_from(["{}", "C({})", "C({}, Treatment('b'))", "C({} == 'a')"]),
    st.sampled_from(
        ["{} + {} + {}", "{} * {} + {}", "{} * {} * {}", "({} + {} + {})**2", "{}/{} + {}"]
    ),
)
def test_any_name_gives_the_columns_of_a_plain_one(names, of_number, of_site, shape):
    def evaluated(written, names):
        text = shape.format(of_number.format(written[0]), of_site.format(written[1]), written[2])
        groups = (factor_of(column)._replace(categorical=True) for column in (SITE, SEX))
        variables = dict(zip(names, [factor_of(AGE), *groups], strict=True))
        formula = read_formula(text)
        assert formula.variables == tuple(names)
        return text, terms_of(formula, variables)

    _, terms = evaluated([f"`{name}`" for name in names], names)
    text, plain = evaluated(["age", "site", "sex"], ["age", "site", "sex"])
    assert len(terms) == len(plain) == len(need("formulaic").Formula(text)) - 1
    for term, expected in zip(terms.values(), plain.values(), strict=True):
        assert np.array_equal(term.columns, expected.columns)


@pytest.mark.parametrize(
    ("formula", "dfs"),
    [
        ("C(center) + Treatment * Intercept", {"C(center)": 2, "Treatment": 1, "Intercept": 1}),
        ("poly(age, 2) + class", {"poly(age, 2)": 2, "class": 1}),
        ("bs(age, df=4)", {"bs(age, df=4)": 4}),
        ("Soil.Moisture + `body-site`", {"Soil.Moisture": 1, "body-site": 2}),
        ("`my age` + I(`my age`**2)", {"my age": 1, "I(`my age` ** 2)": 1}),
        ("Q('a`b') + C(site == 'a')", {"a`b": 1, "C(site == 'a')": 1}),
        ("I(age - age.mean())", {"I(age - age.mean())": 1}),
    ],
)
def test_each_term_is_tested(formula, dfs):
    table = TABLE | dict.fromkeys(["Intercept", "Soil.Moisture", "my age", "a`b"], AGE)
    table |= {"center": np.arange(36) % 3, "Treatment": SEX, "class": SEX, "body-site": SITE}
    frame = gw.anova(DATA, formula, table, **QUICK).to_frame()
    assert dict(zip(frame["term"][: len(dfs)], frame["df"], strict=False)) == dfs


@pytest.mark.parametrize(
    ("formula", "higher"),
    [("C(sex, Treatment('f'))", "m"), ("C(sex, Treatment('m'))", "f"), ("C(sex == 'm')", "m")],
)
def test_the_formula_chooses_what_is_subtracted(formula, higher):
    expected = DATA[higher == SEX].mean(axis=0) - DATA[higher != SEX].mean(axis=0)
    [result] = gw.anova(DATA, formula, TABLE, **QUICK).values()
    assert result.features.difference == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("body-site", "backticks: `body-site`"),
        ("site + body-site", "backticks: `body-site`"),
        ("my age", "backticks"),
        ("age + age^2", r"I\(age\*\*2\)"),
        ("sex * age * age", r"I\(age\*\*2\)"),
        ("I(age^2)", r"I\(age\*\*2\)"),
        ("age + (1|site)", "subjects="),
        ("factor(site)", r"C\(site\)"),
        ("age + Condition(site)", "test="),
        ("age + I(1)", r"'I\(1\)' names no variable"),
        ("I(site == 'z')", "the same value in all rows"),
        ("age + id", "'id' has another category in each row"),
        (" * ".join("abcdefghijklmnopqr"), "at most 500 terms"),
        (f"({' + '.join('abcdefghijkl')})**12", "at most 500 terms"),
        (" + ".join(f"v{at}" for at in range(3000)), "at most 500 terms"),
    ],
    ids=lambda text: text[:20],
)
def test_what_would_vanish_or_mislead_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        gw.anova(DATA, formula, TABLE)


def test_an_id_of_many_levels_is_refused_by_name():
    table = {"plate": np.arange(24_000) // 2}
    with pytest.raises(ValueError, match=r"at most 2,000\. The term 'C\(plate\)' has 11,999"):
        gw.anova(np.arange(24_000), "C(plate)", table)


def test_dates_of_unknown_order_are_named():
    table = {"age": AGE, "day": [f"{at % 28 + 1}/0{at // 28 + 1}/2024" for at in range(36)]}
    with (
        pytest.warns(gw.InputWarning, match="'day' seems to hold dates"),
        pytest.raises(ValueError, match=r"The term 'day' .* 2024-12-31"),
    ):
        gw.anova(DATA, "age + day", table)


def test_a_file_does_not_replace_a_column(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    need("pandas").DataFrame(DATA, columns=list("pqr")).assign(age=AGE).to_csv("t.csv", index=False)
    (tmp_path / "age").write_text("\n".join(map(str, range(36))))
    given = cli("anova t.csv --formula age --resamples 39 --seed 1 --json").result["terms"]["age"]
    assert given["r_squared"] == pytest.approx(gw.associate(DATA, AGE, **QUICK).r_squared)


def test_the_help_says_that_a_formula_is_run(capsys):
    from gpuwedge._cli.arguments import parser

    with pytest.raises(SystemExit):
        parser().parse_args(["anova", "--help"])
    assert "run as Python" in " ".join(capsys.readouterr().out.split())
