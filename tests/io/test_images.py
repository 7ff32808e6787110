"""Images of nibabel in, and maps out that overlay them."""

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._output.page import Drawn
from tests.conftest import need
from tests.inference.test_clusters import GROUPS, QUICK, mesh, volumes

nibabel, pandas = need("nibabel"), need("pandas")
AFFINE = np.diag([-2.0, 2, 3, 1]) + np.eye(4, k=3) * 40
DATA = volumes().astype(np.float32)
INSIDE = np.zeros(DATA.shape[1:], bool)
INSIDE[1:, 1:] = True


def images(data=DATA):
    return [nibabel.Nifti1Image(volume, AFFINE) for volume in data]


def saved(scans, folder, suffix=".nii"):
    paths = [folder / f"scan{number}{suffix}" for number in range(len(scans))]
    for scan, path in zip(scans, paths, strict=True):
        scan.to_filename(path)
    return paths


def test_each_form_of_scans_and_of_a_mask_gives_one_result(tmp_path):
    paths, mask = saved(images(), tmp_path), nibabel.Nifti1Image(INSIDE.astype("u1"), AFFINE)
    mask.to_filename(tmp_path / "mask.nii")
    expected = gw.compare(DATA[:, INSIDE], GROUPS, **QUICK)
    forms = [
        (images(), mask),
        (nibabel.concat_images(images()), INSIDE),
        (pandas.Series(list(map(str, paths))), tmp_path / "mask.nii"),
        (np.array(paths), INSIDE),
        (paths, INSIDE),
        (DATA, INSIDE),
        (images(DATA * INSIDE), "auto"),
        (images(np.where(INSIDE, DATA, np.nan)), None),
    ]
    for data, given in forms:
        result = gw.compare(data, GROUPS, mask=given, **QUICK)
        assert np.array_equal(result.features.statistic, expected.features.statistic)
        assert result.parts == expected.parts
    row = result.features.to_frame().iloc[0]
    assert row[list("ijkxyz")].tolist() == [1, 1, 0, 38, 2, 0]


def test_the_other_functions_take_images():
    expected = gw.two_sample_test(DATA[:12], DATA[12:], **QUICK)
    assert gw.two_sample_test(images()[:12], images()[12:], **QUICK) == expected
    assert np.array_equal(gw.pairwise_distances(images()), gw.pairwise_distances(DATA))
    assert gw.io.read(images(), mask=INSIDE).values.shape == (24, INSIDE.sum())


@pytest.mark.parametrize("scan", [0, 5])
def test_a_gap_in_only_some_scans_is_refused(scan):
    data = DATA.copy()
    data[scan, 2, 3, 4] = np.nan
    with pytest.raises(ValueError, match=rf"data\[{scan}\] holds NaN at \(2, 3, 4\)"):
        gw.compare(images(data), GROUPS)
    assert len(gw.compare(images(data), GROUPS, mask="auto", **QUICK).features) == DATA[0].size - 1


@pytest.mark.parametrize(
    ("mask", "doubt"),
    [(INSIDE | True, "keeps everything"), ("auto", "keeps everything"), (DATA[0], "not binary")],
)
def test_a_mask_is_doubted(mask, doubt):
    with pytest.warns(gw.InputWarning, match=doubt):
        gw.io.read(images(), mask=mask)


def test_a_map_keeps_both_forms_their_codes_and_the_units():
    scans = images()
    for scan in scans:
        scan.set_qform(AFFINE, "scanner")
        scan.set_sform(None, 0)
        scan.header.set_xyzt_units("micron")
    mapped = gw.compare(scans, GROUPS, mask=INSIDE, **QUICK).features
    image = mapped.to_image("minus_log10_p")
    header = image.header
    assert (header["qform_code"], header["sform_code"], header.get_xyzt_units()[0]) == (
        1,
        0,
        "micron",
    )
    assert np.allclose(image.get_qform(), AFFINE)
    assert not image.get_fdata()[~INSIDE].any()
    assert image.get_fdata()[INSIDE] == pytest.approx(-np.log10(mapped.pvalue_adjusted))
    assert mapped.to_frame()["x"][0] == pytest.approx(0.038)


@pytest.mark.filterwarnings("ignore:Using large vector Freesurfer hack")
def test_a_long_surface_stays_nifti_1():
    scans = images(np.random.default_rng(0).normal(size=(8, 40_962, 1, 1)).astype("f4"))
    image = gw.compare(scans, GROUPS[:8], parts="near_location").features.to_image()
    assert (type(image), image.shape) == (nibabel.Nifti1Image, (40_962, 1, 1))


@pytest.mark.parametrize(("order", "suffix", "intent"), [(1, "pdconn", 3009), (-1, "dpconn", 3010)])
def test_parcels_by_vertices(tmp_path, monkeypatch, order, suffix, intent):
    monkeypatch.setattr("gpuwedge._output.files.figures", lambda *_: Drawn({}, {}, [], []))
    dense = nibabel.cifti2.BrainModelAxis.from_mask(np.ones(6, bool), "CortexLeft")
    parcels = nibabel.cifti2.ParcelsAxis.from_brain_models([("a", dense[:3]), ("b", dense[3:])])
    axes = (dense, parcels)[::order]
    scans = [nibabel.Cifti2Image(a[: len(axes[0]), : len(axes[1]), 1], axes) for a in DATA]
    gw.compare(scans, GROUPS, **QUICK).save(tmp_path)
    assert nibabel.load(tmp_path / f"statistic.{suffix}.nii").nifti_header["intent_code"] == intent


@pytest.mark.parametrize("name", ["lh.pial", "lh.surf.gii"])
def test_surfaces_from_the_command_line(tmp_path, monkeypatch, cli, name):
    monkeypatch.chdir(tmp_path)
    (vertices, faces), gifti = mesh(), nibabel.gifti
    if name.endswith("gii"):
        arrays = (vertices.astype("f4"), "pointset"), (faces.astype("i4"), "triangle")
        gifti.GiftiImage(darrays=[gifti.GiftiDataArray(*a) for a in arrays]).to_filename(
            tmp_path / name
        )
    else:
        nibabel.freesurfer.write_geometry(tmp_path / name, vertices, faces)
    data = DATA.reshape(24, -1)[:, :81]
    saved(
        [gifti.GiftiImage(darrays=[gifti.GiftiDataArray(a)]) for a in data], tmp_path, ".func.gii"
    )
    np.savetxt(tmp_path / "groups.txt", GROUPS, "%d")
    flags = f"--adjacency {name} --cluster-threshold 2 --resamples 199 --seed 1 --out out"
    cli(f"compare 'scan*.func.gii' --labels groups.txt {flags}")
    expected = gw.compare(data, GROUPS, adjacency=mesh(), cluster_threshold=2, **QUICK)
    table = pandas.read_csv(tmp_path / "out" / "clusters.csv")
    assert len(table)
    pandas.testing.assert_frame_equal(
        table, expected.features.clusters().infer_objects(), False, atol=1e-3
    )


def test_a_design_of_fsl_is_named(tmp_path):
    (tmp_path / "design.mat").write_text("/NumWaves 2\n/NumPoints 2\n/Matrix\n1 0\n0 1\n")
    with pytest.raises(ValueError, match=r"design file of FSL.*--labels"):
        gw.io.read_labels(tmp_path / "design.mat", 2)


def test_a_table_with_a_column_of_paths(tmp_path):
    table = pandas.DataFrame({"file": saved(images(), tmp_path), "dx": GROUPS, "age": range(24)})
    result = gw.compare(table, "dx", mask=INSIDE, **QUICK)
    assert result.parts == gw.compare(DATA[:, INSIDE], GROUPS, **QUICK).parts
    assert "other columns are no features" in str(result)


def test_a_scan_as_the_centre_of_one_sample():
    result = gw.compare(images()[1:], against=images()[0], mask=INSIDE, **QUICK)
    assert result.features.difference == pytest.approx(
        (DATA[1:] - DATA[0]).mean(0)[INSIDE], abs=1e-5
    )
    with pytest.raises(ValueError, match="another affine"):
        gw.compare(images(), against=nibabel.Nifti1Image(DATA[0], np.eye(4)))
