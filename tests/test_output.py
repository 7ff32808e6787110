"""Maps, the folder of results, and ``gpuwedge compare``."""

import csv
import errno
import html
import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import spearmanr, ttest_ind

import gpuwedge as gw
from gpuwedge._output.page import Drawn
from tests.conftest import need

pd, nibabel = need("pandas"), need("nibabel")

QUICK = {"n_resamples": 199, "rng": 1}
RNG = np.random.default_rng(0)
ILL = np.arange(40) < 20
SCANS = RNG.normal(size=(40, 6, 7, 5)).astype(np.float32)
SCANS[ILL, 1, 4, 2] += 3
FLIPPED = np.array([[0, -2.0, 0, 30], [3, 0, 0, -9], [0, 0, -1, 4], [0, 0, 0, 1]])
TABLE = pd.DataFrame(RNG.normal(size=(90, 3)).round(4), columns=["a", "=1+2", "<script>x</script>"])
ABOUT = pd.DataFrame(
    {
        "g": ["drug", "sham", "<b>control"] * 30,
        "age": RNG.integers(20, 70, 90) + 0.5,
        "tissue": np.repeat(["skin", "gut"], 45),
    }
)
TABLE["=1+2"] += 2 * (ABOUT.g == "drug")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.join(ABOUT).to_csv("t.csv", index=False)
    Path("ill.txt").write_text("\n".join(np.where(ILL, "ill", "well")))


@pytest.fixture
def run(cli):
    def run(line, status=0):
        done = cli(f"compare {line} --seed 1 --resamples 199 --json", status)
        return done.err if status else done.result

    return run


@pytest.mark.parametrize("suffix", [".nii.gz", ".mgz"])
@pytest.mark.parametrize("masked", [False, True])
def test_a_map_overlays_its_scans(run, suffix, masked):
    kind = nibabel.MGHImage if suffix == ".mgz" else nibabel.Nifti1Image
    kind(np.moveaxis(SCANS, 0, 3), FLIPPED).to_filename(f"s{suffix}")
    inside = np.arange(210).reshape(6, 7, 5) % 4 != 0
    nibabel.Nifti1Image(inside.astype(np.uint8), FLIPPED).to_filename("m.nii")
    need("tfce")
    run(f"s{suffix} --labels ill.txt --out out --tfce {'--mask m.nii' * masked}")
    for prefix in ("", "tfce_"):
        z, p = (
            nibabel.load(f"out/{prefix}{name}{suffix}") for name in ("statistic", "pvalue_adjusted")
        )
        np.testing.assert_allclose(z.affine, FLIPPED, atol=1e-5)
        assert np.unravel_index(z.get_fdata().argmax(), z.shape) == (1, 4, 2)
        assert p.get_fdata()[1, 4, 2] < 0.05
        assert (p.get_fdata()[0, 0, 0] == 1 and z.get_fdata()[0, 0, 0] == 0) == masked


def test_maps_of_surfaces_keep_their_format(run):
    values, cifti, gifti = SCANS.reshape(40, -1), nibabel.cifti2, nibabel.gifti
    places = cifti.BrainModelAxis.from_surface(np.arange(210) * 2, 500, "CortexLeft")
    cifti.Cifti2Image(values, (cifti.SeriesAxis(0, 1, 40), places)).to_filename("s.dtseries.nii")
    side = gifti.GiftiMetaData({"AnatomicalStructurePrimary": "CortexRight"})
    gifti.GiftiImage(darrays=list(map(gifti.GiftiDataArray, values)), meta=side).to_filename(
        "s.gii"
    )
    run("s.dtseries.nii --labels ill.txt --out out")
    image = nibabel.load("out/statistic.dscalar.nii")
    assert (image.header.get_axis(1), image.get_fdata().argmax()) == (places, 57)
    run("s.gii --labels ill.txt --out out")
    image = nibabel.load("out/statistic.func.gii")
    assert (image.meta["AnatomicalStructurePrimary"], image.agg_data().argmax()) == (
        "CortexRight",
        57,
    )
    assert not Path("out/statistic.dscalar.nii").exists()
    assert "needs features on a grid" in run("s.gii --labels ill.txt --tfce", 2)


def test_the_z_map_ranks_voxels_as_the_t_map_does():
    z = gw.compare(SCANS, ILL, **QUICK).features.to_image()
    assert z.shape == (6, 7, 5)
    assert (
        spearmanr(z.ravel(), ttest_ind(SCANS[ILL], SCANS[~ILL]).statistic.ravel()).statistic > 0.98
    )


@pytest.mark.parametrize("groups", [2, 3])
def test_tfce_finds_a_faint_wide_lesion(groups, rng):
    pictures, labels = rng.normal(size=(60, 16, 16)), np.arange(60) % groups
    pictures[labels == 0, 4:10, 4:10] += 0.7
    found = gw.compare(pictures, labels, tfce=True, **QUICK).features
    plain, enhanced = (own.to_image("pvalue_adjusted") <= 0.05 for own in (found, found.tfce))
    assert enhanced[4:10, 4:10].sum() > 2 * plain.sum()
    assert enhanced[2:12, 2:12].sum() >= 0.9 * enhanced.sum()
    expected = need("tfce").tfce(found.to_image()[..., None]).ravel()
    np.testing.assert_allclose(found.tfce.statistic, expected, rtol=1e-5)


def test_the_command_is_the_function(run):
    flags = (
        "--group g --covariates age --by tissue --pairs sham --standardize --parts middle whitened"
    )
    options = {"covariates": "age", "by": "tissue", "pairs": "sham", "standardize": True}
    expected = gw.compare(
        TABLE.join(ABOUT), "g", parts=["middle", "whitened"], **options, **QUICK
    ).to_dict()
    ids = pd.Index([f"s{at}" for at in range(90)], name="id")
    TABLE.set_axis(ids).to_csv("x.csv")
    ABOUT.set_axis(ids).sample(frac=1, random_state=0).to_csv("about.csv", sep=";", decimal=",")
    for source in ("t.csv", "x.csv --labels about.csv"):
        found = run(f"{source} {flags}")
        for name in ("parts", "imbalance", "conclusion", "features"):
            assert found[name] == expected[name]
        for kind in ("pairs", "subsets"):
            assert [own["parts"] for own in found[kind]] == [own["parts"] for own in expected[kind]]
        assert found["reading"][0].startswith("Read ")


def test_rows_and_groups_can_be_chosen(run):
    kept = (ABOUT.tissue == "gut") & (ABOUT.g != "sham")
    expected = gw.compare(
        TABLE[kept].abs().to_numpy(), list(ABOUT.g[kept]), transform="hellinger", **QUICK
    )
    TABLE.abs().join(ABOUT).to_csv("t.csv", index=False)
    found = run(
        "t.csv --group g --drop age --where tissue=gut --only drug '<b>control' --transform "
        "hellinger"
    )
    assert found["parts"] == expected.to_dict()["parts"]
    assert "no row has tissue=ear" in run("t.csv --group g --drop age --where tissue=ear", 2)
    assert "look like a measurement" in run("t.csv --group age --drop g tissue", 2)
    TABLE.join(ABOUT.assign(age=ABOUT.age.mask(ABOUT.index == 3))).to_csv("t.csv", index=False)
    assert "column 'age' is empty" in run("t.csv --group g --covariates age tissue", 2)


def test_users_text_stays_text(run):
    found = run("t.csv --group g --drop age --by tissue --pairs --out deep/out --plot page.png")
    folder = Path("deep/out")
    assert json.loads((folder / "result.json").read_text()) == found
    tables = {
        path.stem: list(csv.reader(path.read_text().splitlines())) for path in folder.glob("*.csv")
    }
    assert {name: len(rows) - 1 for name, rows in tables.items() if "_" not in name} == {
        "features": 3,
        "observations": 90,
        "pairs": 3,
        "subsets": 2,
    }
    assert [row[0] for row in tables["features"]] == ["name", "a", "'=1+2", "<script>x</script>"]
    page = (folder / "report.html").read_text()
    assert not any(text in page for text in ("<script", "<b>", "http://", "https://"))
    assert all(
        text in page
        for text in ("&lt;b&gt;control", "Left out &#x27;age&#x27;", "--seed 1", gw.__version__)
    )
    assert page.count("data:image/png") == 5


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir()}


def test_an_earlier_folder_and_the_users_files_are_safe(run, monkeypatch):
    monkeypatch.setattr(
        "gpuwedge._output.files.figures", lambda *_: Drawn({}, {}, [], [])
    )  # they take a while
    result = gw.compare(SCANS, ILL, **QUICK)
    result.save("out")
    Path("out/notes.txt").write_text("mine")
    Path("out/pairs.csv").write_text("mine too")
    before, other = contents(), gw.compare(TABLE, list(ABOUT.g), pairs="all", **QUICK)
    with pytest.raises(FileExistsError, match=r"pairs\.csv"):
        other.save("out")
    with monkeypatch.context() as broken:
        broken.setattr("gpuwedge._output.files._json", lambda result: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            gw.compare(SCANS[::-1], ILL, **QUICK).save("out")
    assert contents() == before
    result.save("out")
    assert contents() == before
    Path("out/report.html").write_text("edited")
    assert "report.html" in run("t.csv --group g --out out", 2)
    assert "is a file" in run("t.csv --group g --out t.csv/out", 2)


@pytest.mark.parametrize(
    ("method", "fault"), [("replace", errno.EACCES), ("write_bytes", errno.ENOSPC)]
)
def test_an_open_file_or_a_full_disk_leaves_the_old_report_whole(run, monkeypatch, method, fault):
    monkeypatch.setattr("gpuwedge._output.files.figures", lambda *_: Drawn({}, {}, [], []))
    gw.compare(SCANS, ILL, **QUICK).save("out")
    before, real, other = contents(), getattr(Path, method), gw.compare(SCANS[::-1], ILL, **QUICK)

    def failing(path, argument):
        if path.name == "observations.csv":
            raise OSError(fault, os.strerror(fault))
        return real(path, argument)

    with monkeypatch.context() as broken, pytest.raises(OSError, match="Cannot write to out: "):  # noqa: PT012
        broken.setattr(Path, method, failing)
        other.save("out")
    assert contents() == before
    other.save("out")
    assert contents() != before


def test_an_edited_table_is_refused_before_the_work(run, monkeypatch):
    Path("out").mkdir()
    Path("out/features.csv").write_text("mine")
    monkeypatch.setattr("gpuwedge._cli.command.run_study", lambda *_: 1 / 0)
    assert "features.csv" in run("t.csv --group g --drop tissue --out out", 2)


def test_a_report_of_pairs_with_chinese_names(run, rng):
    before = rng.normal(size=(12, 2)) * 9
    table = pd.DataFrame(
        np.vstack([before, before + rng.normal([3, 0], size=(12, 2))]), columns=["体重", "b"]
    )
    table = table.assign(visit=["pre"] * 12 + ["post"] * 12, person=[*range(12)] * 2)
    result = gw.compare(table, "visit", strata="person", reference="pre", **QUICK)
    result.save("out")
    page = html.unescape(Path("out/report.html").read_text("utf-8"))
    assert page.count("lacks some characters") == 1
    assert "1 higher in 'post'" in page
    assert result.methods in page
    again = eval(page.split("<pre>")[1].split("</pre>")[0], {"gpuwedge": gw, "data": table})
    assert again == result
    dots = gw.plot.features(result).child_axes[0].collections[0].get_offsets()[:, 1]
    assert sorted(dots) == pytest.approx(
        sorted(np.diff(table["体重"].to_numpy().reshape(2, -1), axis=0)[0])
    )


def test_the_figures_stay_legible_with_many_long_names(rng):
    names = [f"{at} is a treatment with a very long name" for at in range(17)]
    result = gw.compare(
        rng.normal(size=(170, 4)), names * 10, pairs=names[0], n_resamples=399, rng=0
    )
    figure = gw.plot.report(result)
    figure.draw_without_rendering()
    texts = [text for ax in figure.axes for text in ax.get_yticklabels() if text.get_text()]
    texts += [text for ax in figure.axes if ax.get_legend() for text in ax.get_legend().get_texts()]
    boxes = [text.get_window_extent() for text in texts]
    assert len(boxes) > 40
    assert all(box.count_overlaps(boxes[at + 1 :]) == 0 for at, box in enumerate(boxes))
