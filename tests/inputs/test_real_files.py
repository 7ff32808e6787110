"""Columns, files and counts as researchers have them. Each column is used, or named as unused."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import gpuwedge as gw
from gpuwedge._inputs.transforms import _drawn
from tests.conftest import need

N = 48
QUICK = {"n_resamples": 99, "rng": 1}
FLAGS = "--resamples 99 --seed 1 --json"
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "group": ["a", "b"] * (N // 2),
        "age": _rng.normal(50, 9, N).round(1),
        "bmi": _rng.normal(25, 3, N).round(1),
        "site": np.repeat(["x", "y", "z"], N // 3),
        "sex": ["f", "f", "m", "m"] * (N // 4),
    }
)
DATA = _rng.normal(size=(N, 4)) + TABLE.age.to_numpy()[:, None] / 9


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", DATA)
    TABLE.group.to_csv("groups.txt", header=False, index=False)


def figures(result):
    result = result if isinstance(result, dict) else result.to_dict()
    return result["pvalue"], pytest.approx(result["statistic"])


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("columns", [["age", "bmi"], ["site", "age", "bmi"]])
def test_every_column_of_a_file_of_covariates_counts(cli, columns, header):
    TABLE[columns].to_csv("c.csv", header=header, index=False)
    found = cli(f"compare data.npy --labels groups.txt --covariates c.csv {FLAGS}").result
    assert figures(found) == figures(
        gw.compare(DATA, TABLE.group, covariates=TABLE[columns], **QUICK)
    )


def test_a_design_without_a_header_has_columns_from_1(cli):
    design = TABLE.assign(group=np.arange(N) % 2 + 1, site=np.arange(N) // 16 + 1)
    design[["age", "group", "site"]].to_csv("design.txt", header=False, index=False, sep=" ")
    line = f"compare data.npy --labels design.txt --group 2 --strata 3 --covariates 1 {FLAGS}"
    expected = gw.compare(DATA, design.group, strata=design.site, covariates=design.age, **QUICK)
    assert figures(cli(line).result) == figures(expected)


@given(st.permutations(list(TABLE)), st.sets(st.sampled_from(["age", "bmi", "site"])))
def test_each_column_of_a_sheet_is_used_or_named(cli, order, used):
    TABLE[order].to_csv("sheet.csv", index=False)
    roles = "".join(f" --{'strata' if a == 'site' else 'covariates'} {a}" for a in sorted(used))
    said = cli(f"compare data.npy --labels sheet.csv --group group{roles} {FLAGS}").said
    unused = [name for name in order if name not in {"group", *used}]
    assert f"{', '.join(map(repr, unused))} of sheet.csv." in said.partition("Did not use")[2]


def test_a_centre_is_matched_by_name(cli):
    data = pd.DataFrame(DATA + np.array([0, 10, 20, 30]), columns=list("abcd"))
    centre = data.median().round()
    turned = centre[::-1]
    expected = gw.compare(data, against=centre.to_numpy(), **QUICK)
    for given_centre in turned, turned.to_dict(), turned.to_frame().T:
        assert figures(gw.compare(data, against=given_centre, **QUICK)) == figures(expected)
    data.to_csv("data.csv", index=False)
    turned.to_frame().T.to_csv("centre.csv", index=False)
    assert figures(cli(f"compare data.csv --against centre.csv {FLAGS}").result) == figures(
        expected
    )
    with pytest.raises(ValueError, match="same columns"):
        gw.compare(data, against=dict.fromkeys("abce", 0), **QUICK)


def test_qiime_declares_numbered_runs_categorical(cli):
    need("formulaic")
    rows = "".join(f"s{at}\t{at % 3 + 1}\t{at % 4}\n" for at in range(N))
    Path("meta.tsv").write_text(f"sample-id\trun\tdose\n#q2:types\tcategorical\tnumeric\n{rows}")
    terms = cli(f"anova data.npy --labels meta.tsv --by-order --formula run+dose {FLAGS}").result
    assert [term["df"] for term in terms["terms"].values()] == [2, 1]


def test_a_sheet_of_donors_is_joined_through_that_column(cli):
    anndata = need("anndata")
    obs = pd.DataFrame({"donor": [f"d{at // 4}" for at in range(N)]}, [f"c{a}" for a in range(N)])
    cells = anndata.AnnData(DATA, obs=obs)
    cells.write_h5ad("cells.h5ad")
    sheet = pd.Series(["ill", "well"] * 6, [f"d{at}" for at in range(12)], name="state")[::-1]
    sheet.rename_axis("donor").to_csv("donors.csv")
    expected = gw.compare(DATA, sheet[obs.donor].tolist(), subjects=obs.donor.tolist(), **QUICK)
    line = f"compare cells.h5ad --labels donors.csv --group state --subjects donor {FLAGS}"
    assert figures(cli(line).result) == figures(expected)
    assert figures(gw.compare(cells, sheet, subjects="donor", **QUICK)) == figures(expected)


def test_a_long_table_is_named_as_such(cli):
    rows = [(f"s{s}", f"taxon{t}", s * t, "ab"[s % 2]) for s in range(8) for t in range(6)]
    table = pd.DataFrame(rows, columns=["sample", "taxon", "count", "group"])
    table.to_csv("long.csv", index=False)
    assert "Make it wide" in cli("compare long.csv --group group", 2).said
    with pytest.raises(ValueError, match="Make it wide"):
        gw.compare(table, "group")


def test_numbered_mice_as_a_covariate():
    with pytest.warns(gw.DesignWarning, match="subjects="):
        gw.compare(DATA, TABLE.group, covariates={"mouse": np.arange(N) % 12}, **QUICK)


def test_a_measurement_as_the_groups(cli):
    ages = [at // 2 + 66 for at in range(N)]
    for cells in [f"{age},5" for age in ages], [f"{age}{'+' * (age == 89)}" for age in ages]:
        pd.DataFrame({"age": cells, "x": DATA[:, 0]}).to_csv("t.csv", index=False, sep=";")
        assert "look like a measurement" in cli("compare t.csv --group age --decimal .", 2).said
        with pytest.warns(gw.InputWarning, match="look like a measurement"):
            gw.compare(DATA, cells, **QUICK)
    with pytest.raises(ValueError, match="look like a measurement"):
        gw.compare(DATA, [Decimal(age) / 2 for age in ages])


def test_two_columns_of_strata_are_crossed(cli):
    expected = gw.compare(DATA, TABLE.group, strata=TABLE.site + TABLE.sex, **QUICK)
    both = TABLE[["site", "sex"]]
    for strata in both, both.to_numpy(), [TABLE.site, TABLE.sex]:
        assert figures(gw.compare(DATA, TABLE.group, strata=strata, **QUICK)) == figures(expected)
    table = pd.DataFrame(DATA, columns=list("pqrs")).join(TABLE[["group", "site", "sex"]])
    found = gw.compare(table, "group", strata=["site", "sex"], **QUICK)
    assert (figures(found), found.n_strata) == (figures(expected), 6)
    assert "6 strata of site by sex" in found.methods
    table.to_csv("t.csv", index=False)
    line = f"compare t.csv --group group --strata site --strata sex {FLAGS}"
    assert figures(cli(line).result) == figures(expected)
    need("formulaic")
    terms = gw.anova(DATA, "group", TABLE, strata=["site", "sex"], **QUICK)
    assert terms["group"].n_strata == 6


def test_four_names_as_strata_are_crossed_too(rng):
    table = pd.DataFrame(rng.choice(["p", "q"], (200, 5)), columns=["group", *"abcd"])
    table["x"] = rng.normal(size=200)
    found = gw.compare(table, "group", strata=list("abcd"), **QUICK)
    crossed = table.a + table.b + table.c + table.d
    expected = gw.compare(table[["x"]], table.group, strata=crossed, **QUICK)
    assert found.pseudo_f == pytest.approx(expected.pseudo_f)
    assert "The 16 strata are the combinations" in " ".join(found.notes)


def test_categorical_may_be_an_index():
    covariates = pd.DataFrame({"run": np.arange(N) // 16, "lane": np.arange(N) // 2 % 3})
    by_index, by_list = (
        gw.compare(DATA, TABLE.group, covariates=covariates, categorical=names, **QUICK)
        for names in (covariates.columns, ["run", "lane"])
    )
    assert by_index == by_list


@pytest.mark.parametrize("shape", ["square", "lower", "upper", "diagonal"])
@pytest.mark.parametrize("style", ["relaxed", "strict", "wrapped"])
def test_phylip(shape, style):
    matrix = squareform(pdist(DATA[:9])).round(4)
    names = [f"taxon {at}" if style == "strict" else f"{at + 7}" for at in range(9)]
    lines = ["    9"]
    for at, name in enumerate(names):
        kept = {"lower": slice(at), "upper": slice(at + 1, None), "diagonal": slice(at + 1)}
        cells = [f"{value:.4f}" for value in matrix[at, kept.get(shape, slice(None))]]
        if style == "wrapped" and len(cells) > 6:
            cells[6] = f"\n {cells[6]}"
        lines.append(f"{name:10}{' '.join(cells)}")
    Path("d.phy").write_text("\n".join(lines))
    found = gw.io.read_distances("d.phy")
    assert (list(found.names), found.values.tolist()) == (names, matrix.tolist())
    Path("d.phy").write_text("\n".join([*lines, "1.5"]))
    with pytest.raises(ValueError, match="PHYLIP"):
        gw.io.read_distances("d.phy")


def test_no_escape_character_reaches_the_terminal():
    covariates = {"age\x1b[2J": TABLE.age}
    result = gw.compare(DATA, TABLE.group.replace("a", "a\x1b[1m"), covariates=covariates, **QUICK)
    assert "age\\x1b[2J" in str(result)
    assert "\x1b" not in str(result)


def test_equal_rows_get_one_error_with_and_without_a_covariate():
    errors = []
    for covariates in None, TABLE.age:
        with pytest.raises(ValueError, match="correlation") as error:
            gw.compare(
                np.tile([1.0, 2, 4], (N, 1)),
                TABLE.group,
                metric="correlation",
                standardize=True,
                covariates=covariates,
            )
        errors.append(str(error.value))
    assert errors[0] == errors[1]


SAVED = {
    "german": {"sep": ";", "decimal": ",", "encoding": "cp1252", "lineterminator": "\r\n"},
    "excel utf-8": {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
    "unicode text": {"sep": "\t", "encoding": "utf-16", "lineterminator": "\r\n"},
    "workbook": None,
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "command",
    [
        "anova --formula Größe+group",
        "associate --outcome Größe",
        "screen --group group --control a",
    ],
)
def test_as_spreadsheets_save_them(cli, command, saved):
    need("formulaic"), need("openpyxl")
    name, _, flags = command.partition(" ")
    ids = pd.Index([f"Probe {at}" for at in range(N)], name="id")
    tables = pd.DataFrame(DATA.round(6), ids, list("pqrs")), TABLE.set_index(ids)[::-1]
    results = []
    for options in {}, SAVED[saved]:
        suffix = "xlsx" if options is None else "csv"
        for stem, table in zip(("data", "sheet"), tables, strict=True):
            table = table.rename(columns={"age": "Größe"})
            write = table.to_excel if options is None else table.to_csv
            write(f"{stem}.{suffix}", **options or {})
        result = cli(f"{name} data.{suffix} --labels sheet.{suffix} {flags} {FLAGS}").result
        results.append(result.get("terms") or result.get("groups") or result["parts"])
    assert results[0] == results[1]


# Missing values


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA])
def test_missing_drop_equals_leaving_the_rows_out(gap):
    need("formulaic")
    table = TABLE.astype(object)
    table.loc[0, "group"] = table.loc[7, "age"] = table.loc[9, "site"] = gap
    calls = {
        "compare": lambda x, t, **o: gw.compare(x, t.group, covariates=t.age, strata=t.site, **o),
        "associate": lambda x, t, **o: gw.associate(x, t.age, covariates=t[["group", "site"]], **o),
        "anova": lambda x, t, **o: gw.anova(x, "group + age + site", t, **o)["group"],
    }
    kept = np.delete(np.arange(N), [0, 7, 9])
    for call in calls.values():
        with pytest.raises(ValueError, match="missing='drop'"):
            call(DATA, table)
        found = call(DATA, table, missing="drop", **QUICK)
        assert figures(found) == figures(call(DATA[kept], TABLE.iloc[kept].reset_index(), **QUICK))
        assert found.rows.tolist() == kept.tolist()
        assert all(f"row {row} of data" in found.methods for row in (0, 7, 9))


def test_missing_drop_takes_rows_without_an_entry_too(cli):
    data = pd.DataFrame(DATA, [f"s{at}" for at in range(N)], list("pqrs")).rename_axis("id")
    sheet = TABLE.set_index(data.index).drop("s3")
    found = gw.compare(data, sheet.group, missing="drop", **QUICK)
    assert "Left out 1 row with no value of the group: 's3'." in found.notes
    data.to_csv("data.csv")
    sheet.to_csv("sheet.csv")
    cli(f"compare data.csv --labels sheet.csv --group group --missing drop --out r {FLAGS}")
    assert "s3" in Path("r/report.html").read_text("utf-8").partition("We compared")[2][:400]
    with pytest.raises(ValueError, match="leaves no row"):
        gw.compare(DATA, [None] * N, missing="drop")


# Counts


def test_one_failed_sample_is_named_with_a_better_depth(rng):
    counts = rng.multinomial(150, [0.1] * 10, N)
    counts[5] = [8, *[0] * 9]
    with pytest.warns(gw.DesignWarning, match=r"row 5 of data.*rarefy=150"):
        result = gw.compare(counts, TABLE.group, rarefy=True, **QUICK)
    assert "rarefied to 8 counts" in result.methods


def test_percentages_are_not_rarefied(rng):
    with pytest.raises(ValueError, match="shares: each sums to 100"):
        gw.compare(100 * rng.dirichlet([1] * 9, N).round(3), TABLE.group, rarefy=True)


def test_billions_of_reads_are_drawn_without_replacement(rng):
    counts, size, trials = np.array([15, 6, 4]) * 10**8, 2 * 10**9, 2000
    draws = np.array([_drawn(rng, counts, size) for _ in range(trials)])
    assert (draws.sum(axis=1) == size).all()
    exact = stats.hypergeom(float(counts.sum()), float(counts[0]), float(size))
    z = (draws[:, 0] - exact.mean()) / exact.std()
    assert abs(z.mean()) < 4 / np.sqrt(trials)
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / trials)  # with replacement it would be 5
    deep = rng.multinomial(25 * 10**8, [0.2] * 5, 8)
    assert "1,000 counts" in gw.compare(deep, [0, 1] * 4, rarefy=1000, **QUICK).methods


def test_the_methods_speak_of_thinning_only_where_it_was_done():
    groups = np.arange(N) // 24
    equal = gw.compare(DATA, groups, subjects=np.arange(N) // 3, equalize=True, **QUICK)
    assert not any(word in " ".join([*equal.notes, equal.methods]) for word in ("thin", "chooses"))
    subjects = np.append(np.arange(24) // 4, 6 + np.arange(24) // 3)
    thinned = gw.compare(DATA, groups, subjects=subjects, equalize=True, **QUICK)
    assert "thinned at random, which kept 42 of 48 rows" in thinned.methods
