"""One study, with its columns in many types, under many titles, in each container and file.

Through each door it gives the one answer, or a message that names the column.
"""

import itertools
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuwedge as gw
from tests.conftest import need

N = 72
_rng = np.random.default_rng(4)
ROW = np.arange(N)
FEATURES = pd.DataFrame(_rng.normal(size=(N, 3)).round(4), columns=["u", "v", "w"])
IDS = [f"s{row:02}" for row in ROW]
SUBJECT, GROUP, STRATUM = ROW // 2, ROW // 2 % 2, ROW // 36
SITE, AGE = _rng.permutation(N // 2)[SUBJECT] % 4, _rng.integers(20, 70, N // 2)[SUBJECT]
QUICK = {"n_resamples": 99, "rng": 1, "parts": ["wide_location", "feature_location"]}
FLAGS = "--seed 1 --resamples 99 --parts wide_location feature_location --json"

CATEGORIES = {
    "text": lambda codes: np.array([f"k{code}" for code in codes], object),
    "whole": lambda codes: codes + 1,
    "float": lambda codes: codes + 0.0,
    "declared": lambda codes: pd.Categorical(10 * codes),
}
NUMBERS = {
    "whole": lambda values: values,
    "float": lambda values: values / 4,
    "date": lambda values: np.datetime64("2020-01-01", "s") + values.astype("m8[D]"),
}
TITLES = [  # of the groups, the strata, the subjects, the site and the age
    ("condition", "block", "donor", "site", "age"),
    ("case", "batch_id", "patient", "SITE_ID", "ICV"),
    ("group id", "name", "participant_id", "scan", "record"),
]
DOORS = [
    "frame",
    "series",
    "table",
    "polars",
    "arrow",
    "anndata",
    "read",
    "csv",
    "tsv",
    "parquet",
    "h5ad",
    "sheet",
    "both",
]


def through(door, design, titles, undeclared, cli):
    group, strata, subjects, site, age = titles
    whole = pd.concat([FEATURES, design], axis=1)
    named = {"strata": strata, "subjects": subjects, "covariates": [site, age]}
    options = QUICK | {"categorical": [site] * undeclared}
    if door in ("anndata", "h5ad"):
        obs = design.set_axis(pd.Index(IDS, dtype=object))
        if door == "h5ad":  # which holds neither dates nor pandas' own text
            as_text = obs.select_dtypes(exclude=["number", "category"]).astype(str).astype(object)
            obs = obs.assign(**as_text)
        whole = need("anndata").AnnData(FEATURES.to_numpy(), obs=obs)
    if door == "polars":
        whole = need("polars").from_pandas(whole)
    elif door == "arrow":
        whole = need("pyarrow").Table.from_pandas(whole)
    elif door == "read":
        whole.to_csv("t.csv", index=False)
        whole = gw.io.read("t.csv", keep=titles)
    elif door in ("series", "table"):
        covariates = design[[site, age]] if door == "table" else [design[site], design[age]]
        named = {"strata": design[strata], "subjects": design[subjects], "covariates": covariates}
        whole = whole.select_dtypes("number")  # so that the roles' columns stand there too
        group = design[group]
    if door in DOORS[:7]:
        return gw.compare(whole, group, **named, **options).to_dict()

    file = f"t.{door}"
    if door == "h5ad":
        with need("anndata").settings.override(allow_write_nullable_strings=True):
            whole.write_h5ad(file, convert_strings_to_categoricals=False)
    elif door == "parquet":
        whole.to_parquet(file)
    elif door in ("csv", "tsv"):
        whole.to_csv(file, sep="\t" if door == "tsv" else ",", index=False)
    else:
        data = whole.select_dtypes("number") if door == "both" else FEATURES
        data.assign(sample=IDS).to_csv("t.csv", index=False)
        design.assign(sample=IDS).iloc[::-1].to_csv("m.csv", index=False)
        file = "t.csv --labels m.csv"
    roles = f"--group '{group}' --strata {strata} --subjects {subjects} --covariates {site} {age}"
    return cli(f"compare {file} {roles} {f'--categorical {site}' * undeclared} {FLAGS}").result


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def truth():
    covariates = {"site": CATEGORIES["text"](SITE), "age": AGE + 0.5}
    design = {"strata": STRATUM, "subjects": SUBJECT, "covariates": covariates}
    return gw.compare(FEATURES.to_numpy(), GROUP, **design, **QUICK)


@pytest.mark.filterwarnings("ignore::gpuwedge.InputWarning")
@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize(
    ("titles", "category", "number"),
    [
        pytest.param(TITLES[(a + b) % 3], category, number, marks=[pytest.mark.slow] * (a != b))
        for (a, category), (b, number) in itertools.product(
            enumerate(CATEGORIES), enumerate(NUMBERS)
        )
    ],
)
def test_one_study_gives_one_answer(door, titles, category, number, truth, cli):
    coded = map(CATEGORIES[category], (GROUP, STRATUM, SUBJECT, SITE))
    design = pd.DataFrame(dict(zip(titles, [*coded, NUMBERS[number](AGE)], strict=True)))
    keeps_types = door in ["frame", "series", "table", "arrow", "anndata", "parquet", "h5ad"]
    undeclared = category in ("whole", "float") or (category == "declared" and not keeps_types)
    result = through(door, design, titles, undeclared, cli)
    assert result["features"]["size"] == 3
    assert (result["pvalue"], result["statistic"]) == pytest.approx((truth.pvalue, truth.statistic))


def compare(*arguments, **options):
    return gw.compare(*(arguments or (FEATURES, GROUP)), **QUICK | options)


def said(result):
    return " ".join(str(result).split())


def test_a_guess_at_a_type_is_stated():
    assert "'site' as a measurement, from 0 to 3" in said(compare(covariates={"site": SITE}))
    assert "categorical=['site']" in said(compare(covariates={"site": SITE}))
    assert "as categories, since" in said(compare(covariates={"site": SITE.astype(str)}))
    assert "Took" not in said(compare(covariates={"age": _rng.normal(size=N)}))
    with pytest.raises(ValueError, match="categorical names 'sight'"):
        compare(covariates={"site": SITE}, categorical=["sight"])


@pytest.mark.parametrize("code", [999, -9])
def test_a_code_for_missing_is_named(code):
    with pytest.warns(gw.InputWarning, match=f"'age' has the value {code}"):
        compare(covariates={"age": np.where(ROW % 9, AGE, code)})


def test_a_word_among_numbers_is_named():
    with pytest.raises(ValueError, match=r"'age' has numbers, and also '89\+'"):
        compare(covariates={"age": ["89+", *AGE[1:].astype(str)]})


@pytest.mark.parametrize("unit", ["D", "s", "ms", "ns", "date", "duration"])
def test_dates_are_their_numbers_of_days(unit):
    dates = np.datetime64("2020-01-01") + AGE.astype("m8[D]")
    special = {"date": list(dates.astype(date)), "duration": AGE.astype("m8[D]")}
    values = special[unit] if unit in special else dates.astype(f"M8[{unit}]")
    expected = compare(covariates={"day": AGE})
    assert compare(covariates={"day": values}).statistic == pytest.approx(expected.statistic)


def test_two_covariates_of_one_name_both_count(cli):
    twins = [pd.Series(AGE, name="age"), pd.Series(SITE, name="age")]
    assert list(compare(covariates=twins).imbalance) == ["age", "age (2)"]
    FEATURES.assign(g=GROUP).to_csv("t.csv", index=False)
    for name, twin in zip("mf", twins, strict=True):
        twin.to_csv(f"{name}.csv", index=False)
    line = f"compare t.csv --group g --covariates m.csv:age f.csv:age {FLAGS}"
    assert list(cli(line).result["imbalance"]) == ["age", "age (2)"]


def test_a_list_of_scans_keeps_its_order():
    paths = [f"scan{number}.npy" for number in (3, 10, 1, 2)]
    for value, path in enumerate(paths):
        np.save(path, np.full((2, 2), value))
    assert gw.io.read(paths).values[:, 0, 0].tolist() == [0, 1, 2, 3]
    assert gw.io.read("scan*.npy").values[:, 0, 0].tolist() == [2, 3, 0, 1]


def test_subject_numbers_as_a_covariate_point_to_strata():
    with pytest.warns(gw.DesignWarning, match=r"'subject' has one row of every group.*strata"):
        compare(FEATURES, ROW % 2, covariates={"subject": ROW // 2})


@pytest.mark.parametrize("column", ["g", "age"])
@pytest.mark.parametrize("source", ["t.csv", "x.csv --labels t.csv"])
def test_n_a_is_missing_everywhere(column, source, cli):
    design = pd.DataFrame({"g": GROUP, "age": AGE}).astype(str)
    design.loc[:2, column] = "n/a"
    FEATURES.to_csv("x.csv", index=False)
    (design if "x" in source else FEATURES.join(design)).to_csv("t.csv", index=False)
    line = f"compare {source} --group g --covariates age --by-order {FLAGS}"
    assert "n/a" in cli(line, 2).said
    assert sum(cli(f"{line} --drop-unlabelled").result["sizes"]) == N - 3


def test_scores_as_groups_point_to_associate(cli):
    with pytest.warns(gw.InputWarning, match=r"21 different numbers as groups.*associate"):
        compare(FEATURES, ROW % 21)
    FEATURES.assign(score=ROW % 21).to_csv("t.csv", index=False)
    assert "associate" in cli(f"compare t.csv --group score {FLAGS}").said


@pytest.mark.parametrize("as_array", [False, True])
def test_two_columns_as_groups_point_to_anova(as_array):
    two = pd.DataFrame({"dx": GROUP, "sex": ROW % 2})
    with pytest.raises(ValueError, match=r"groups .*anova"):
        compare(FEATURES, two.to_numpy() if as_array else two)


def test_distinct_whole_numbers_are_not_the_rows_names(cli):
    volumes = 1_400_000 + 977 * _rng.permutation(N)
    FEATURES.assign(ICV=volumes, g=GROUP).to_csv("t.csv", index=False)
    result = cli(f"compare t.csv --group g --covariates ICV {FLAGS}").result
    assert all(entry["name"] in range(N) for entry in result["observations"]["leading"])
    FEATURES.assign(ICV=volumes, id=IDS).to_csv("t.csv", index=False)
    pd.DataFrame({"id": IDS, "ICV": volumes, "g": GROUP}).to_csv("m.csv", index=False)
    line = f"compare t.csv --labels m.csv --group g {FLAGS}"
    assert cli(line).result["features"]["size"] == 4
    assert cli(f"{line} --covariates ICV").result["features"]["size"] == 3


@pytest.mark.parametrize("spell", [int, "d{}".format], ids=["numbers", "text"])
def test_a_sheet_with_one_row_for_each_donor(spell, cli):
    donors = list(map(spell, SUBJECT))
    FEATURES.assign(donor=donors).to_csv("t.csv", index=False)
    pd.DataFrame({"donor": donors, "g": GROUP})[::-2].to_csv("m.csv", index=False)
    result = cli(f"compare t.csv --labels m.csv --group g --subjects donor {FLAGS}").result
    assert result["statistic"] == pytest.approx(compare(subjects=SUBJECT).statistic)


def test_a_long_table_is_refused(cli):
    names = {"sample": [f"s{a}" for a in ROW // 6], "taxon": [f"t{a}" for a in ROW % 6]}
    table = pd.DataFrame(names | {"count": AGE, "g": ROW // 6 % 2})
    table.to_csv("t.csv", index=False)
    for flags in "--drop sample taxon", "--id sample --drop taxon", "--metric gower":
        assert "Make it wide" in cli(f"compare t.csv --group g {flags}", 2).said
    with pytest.raises(ValueError, match="Make it wide"):
        compare(table, "g", metric="gower")


def test_distances_without_their_metric_are_doubted():
    with pytest.warns(gw.InputWarning, match="metric='precomputed'"):
        compare(pd.DataFrame(gw.pairwise_distances(FEATURES)), GROUP)


def test_false_asks_for_no_pairs():
    assert not compare(FEATURES, ROW % 3, pairs=False).pairs
    assert not gw.k_sample_test(FEATURES, ROW % 3, compare=False).pairs
    assert list(compare(FEATURES, GROUP == 1, pairs=False).pairs) == [(True, False)]


def test_the_conclusion_names_only_the_covariates_that_count():
    with pytest.warns(gw.DesignWarning, match="constant"):
        assert "at equal age (" in said(compare(covariates={"c": 0 * AGE, "age": AGE}))
    assert "at equal covariates (" in said(compare(covariates=AGE))


def test_subsets_by_an_id_are_summed_up():
    with pytest.warns(gw.DesignWarning, match="72 subsets could not be tested"):
        assert len(str(compare(by=IDS)).splitlines()) < 50


def test_a_sheet_with_headings_above_its_header(cli):
    FEATURES.assign(id=IDS).to_csv("t.csv", index=False)
    sheet = pd.DataFrame({"id": IDS, "g": GROUP, "age": AGE, "site": SITE}).to_csv(index=False)
    Path("m.csv").write_text(f"Sample,,Clinical,\n{sheet}")
    line = f"compare t.csv --labels m.csv --group g {FLAGS} --covariates"
    assert cli(f"{line} age").result["sizes"] == [36, 36]
    assert all(name in cli(f"{line} agee", 2).said for name in ("t.csv", "'u'", "m.csv", "'site'"))


def test_an_anndata_on_disk(cli):
    anndata = need("anndata")
    with (
        warnings.catch_warnings(action="ignore"),
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        anndata.AnnData(FEATURES.to_numpy(), obs=pd.DataFrame({"g": GROUP})).write_h5ad("t.h5ad")
    backed = anndata.read_h5ad("t.h5ad", backed="r")
    backed.file.close()
    assert compare(backed, "g").pvalue == compare().pvalue
    backed.file.close()
    assert cli("compare t.h5ad --group g --resamples 99").out.count("Used the matrix") == 1


def test_errors_use_the_callers_own_word():
    for groups in GROUP[1:], "nothing", [None, *GROUP[1:]]:
        with pytest.raises(ValueError, match=r"^groups"):
            compare(FEATURES, groups)


def test_a_table_without_a_header_counts_its_columns_from_one(cli):
    table = pd.DataFrame({"a": AGE + 0.5, "b": CATEGORIES["text"](SITE), "g": GROUP})
    table.to_csv("t.csv", index=False, header=False)
    notes = cli(f"compare t.csv --no-header --group 3 --metric gower {FLAGS}").result["notes"]
    assert "Took these columns as categories: 'column 2'." in notes
