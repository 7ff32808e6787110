"""Scans as researchers have them, and the tables and figures that a journal wants of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

import gpuwedge as gw
from gpuwedge._output import files, page
from tests.conftest import need

nib = need("nibabel")
need("matplotlib")
QUICK = {"n_resamples": 199, "rng": 1}
GROUPS = np.arange(30) % 2
AFFINE = np.array([[-2, 0, 0, 30], [0, 2, 0, -20], [0, 0, 3, -10], [0, 0, 0, 1.0]])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lesioned(shape=(6, 7, 5), size=3):
    values = np.random.default_rng(0).normal(size=(len(GROUPS), *shape))
    values[GROUPS == 1, :2, :3, :2] += size
    return values


def image(values, affine=AFFINE):
    return nib.Nifti1Image(np.moveaxis(values, 0, -1).astype(np.float32), affine)


@pytest.fixture(scope="module")
def smooth():
    """Scans with a long rise that has two tops, and a fall."""
    noise = np.random.default_rng(3).normal(size=(len(GROUPS), 20, 14, 10))
    values = 6 * ndimage.gaussian_filter(noise, (0, 1, 1, 1))
    x, y, z = np.indices(values.shape[1:])
    for at, across, height in (5, 4, 5), (11, 4, 4), (15, 11, -4):
        values[GROUPS == 0] += height * np.exp(
            -((x - at) ** 2 + (y - across) ** 2 + (z - 4) ** 2) / 8
        )
    return values.astype(np.float32)


def test_clusters_equal_nilearns(smooth):
    reporting = need("nilearn.reporting")
    t = stats.ttest_ind(smooth[GROUPS == 0], smooth[GROUPS == 1]).statistic
    theirs = reporting.get_clusters_table(
        nib.Nifti1Image(t, AFFINE), stats.t.isf(0.0005, 28), 0, two_sided=True, min_distance=7.99
    )
    result = gw.compare(image(smooth), GROUPS, cluster_p=0.001, adjacency=6, **QUICK)
    ours = result.features.clusters(1, subpeaks=3)
    assert ours.cluster.duplicated().any()
    ours["volume"] = ours.volume.mask(ours.cluster.duplicated(), 0)
    theirs["volume"] = [size or 0 for size in theirs["Cluster Size (mm3)"]]
    expected = theirs.sort_values("Peak Stat")[["X", "Y", "Z", "Peak Stat", "volume"]]
    found = ours.sort_values("t")[["x", "y", "z", "t", "volume"]]
    np.testing.assert_allclose(found.to_numpy(float), expected.to_numpy(float), rtol=1e-4)
    assert "Clusters of t with p < 0.001" in result.methods


@pytest.mark.parametrize(
    "design", ["one sample", "pairs", "three groups", "one side", "regression"]
)
def test_cluster_p_takes_the_features_whose_t_or_f_has_it(design, smooth, place):
    values = smooth[:, 2:9, 2:8, 2:6]
    a, b = values[GROUPS == 0], values[GROUPS == 1]
    thirds = np.arange(30) % 6 // 2
    age = np.arange(30) // 6
    data, options, pvalues = values, {"groups": GROUPS}, stats.ttest_ind(a, b).pvalue
    if design == "one sample":
        data, options, pvalues = a, {"against": 0}, stats.ttest_1samp(a, 0).pvalue
    elif design == "pairs":
        options["strata"], pvalues = np.arange(30) // 2, stats.ttest_rel(a, b).pvalue
    elif design == "three groups":
        options["groups"] = thirds * GROUPS
        pvalues = stats.f_oneway(*(values[thirds * GROUPS == at] for at in range(3))).pvalue
    elif design == "one side":
        options["alternative"] = "greater"
        pvalues = stats.ttest_ind(a, b, alternative="greater").pvalue
    else:
        options |= {"covariates": age, "adjust": "regression"}
    result = gw.compare(place.put(data), **options, cluster_p=0.01, backend=place.backend, **QUICK)
    table = result.features.clusters(1)
    if design == "regression":  # whose standard errors are its own
        assert table["size"].sum() == pytest.approx(np.count_nonzero(pvalues < 0.01), rel=0.1)
    else:
        assert table["size"].sum() == np.count_nonzero(pvalues < 0.01)
    assert table.pvalue_adjusted[0] <= 0.01


@pytest.mark.slow
def test_clusters_by_p_hold_their_level():
    trials, rejected = 200, 0
    for seed in range(trials):
        noise = np.random.default_rng(seed).standard_t(3, (12, 10, 10))
        values = ndimage.gaussian_filter(noise, (0, 1, 1))
        options = {"parts": ["feature_location"], "n_resamples": 99, "rng": seed}
        result = gw.compare(values, GROUPS[:12], cluster_p=0.01, backend="numpy", **options)
        rejected += len(result.features.clusters()) > 0
    assert rejected / trials <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials)


def test_an_atlas_on_another_grid_labels_each_peak(smooth, cli):
    fine = np.diag([1, 1, 1, 1.0])
    fine[:3, 3] = -30
    regions = np.where(np.indices((70, 60, 60))[0] - 30 > 12, 1, 2).astype(np.int16)
    nib.save(nib.Nifti1Image(regions, fine), "atlas.nii.gz")
    features = gw.compare(image(smooth), GROUPS, cluster_p=0.001, **QUICK).features
    table = features.clusters(subpeaks=1, atlas=("atlas.nii.gz", ["none", "right", "left"]))
    assert table.label.tolist() == np.where(table.x > 12, "right", "left").tolist()
    assert set(table.label) == {"left", "right"}
    with pytest.raises(ValueError, match="fractions"):
        features.clusters(atlas=nib.Nifti1Image(regions / 3, fine))

    nib.save(image(smooth), "scans.nii.gz")
    np.savetxt("groups.txt", GROUPS, "%d")
    flags = "--cluster-p 0.001 --resamples 199 --seed 1 --subpeaks 1 --atlas atlas.nii.gz"
    cli(f"compare scans.nii.gz --labels groups.txt {flags} --underlay atlas.nii.gz --out r")
    assert pd.read_csv("r/peaks.csv").label.tolist() == np.where(table.x > 12, 1, 2).tolist()
    np.testing.assert_allclose(nib.load("r/t.nii.gz").get_fdata().ravel(), features.t, rtol=1e-5)
    assert Path("r/figure_features.pdf").read_bytes().startswith(b"%PDF")


def test_a_threshold_that_z_cannot_reach():
    maps = lesioned(size=10)[GROUPS == 1][:8]
    with pytest.warns(gw.DesignWarning, match="cluster_p"):
        gw.compare(maps, against=0, cluster_threshold=3.1, **QUICK)
    table = gw.compare(maps, against=0, cluster_p=0.001, rng=1).features.clusters()
    assert table["size"][0] == 12


@pytest.mark.parametrize(("units", "millimetres"), [("micron", 0.001), ("meter", 1000)])
def test_scans_in_other_units_are_drawn(units, millimetres):
    scans = image(lesioned(), np.diag([*[2 if units == "micron" else 0.002] * 3, 1]))
    scans.header.set_xyzt_units(units)
    result = gw.compare(scans, GROUPS, **QUICK)
    result.save("r")
    assert Path("r/figure_features.png").exists()
    voxel = (scans.affine[0, 0] * millimetres) ** 3
    assert result.features.clusters().volume[0] == pytest.approx(12 * voxel, rel=1e-5)


@pytest.mark.slow
@settings(max_examples=4)
@given(
    st.sets(st.sampled_from(["draw_parts", "draw_features", "draw_observations", "_image_bytes"]))
)
def test_nothing_else_is_lost_where_some_steps_fail(tmp_path_factory, failing):
    result, folder = gw.compare(lesioned()[..., 0], GROUPS, **QUICK), tmp_path_factory.mktemp("r")
    with pytest.MonkeyPatch.context() as patch, pytest.warns(gw.InputWarning, match="All else"):  # noqa: PT031
        for name in {"draw_parts", *failing}:
            patch.setattr(files if name == "_image_bytes" else page, name, lambda *_, **__: 1 / 0)
        result.save(folder)
    assert len(pd.read_csv(folder / "features.csv")) == 42
    assert (folder / "t.npy").exists() == ("_image_bytes" not in failing)
    assert (folder / "figure_features.png").exists() == ("draw_features" not in failing)
    assert "ZeroDivisionError" in (folder / "report.html").read_text("utf-8")


def test_the_tables_are_there_if_drawing_is_interrupted(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(files, "figures", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gw.compare(lesioned(), GROUPS, **QUICK).save("r")
    assert all(Path("r", name).exists() for name in ("features.csv", "t.npy", "report.html"))


def test_an_undefined_code_of_units():
    scans = image(lesioned())
    scans.header["xyzt_units"] = 7
    result = gw.compare(scans, GROUPS, **QUICK)
    assert "units is undefined" in " ".join(result.reading)
    assert result.features.to_image().shape == (6, 7, 5)


def test_a_constant_background_is_no_finding(rng):
    accuracies = np.zeros((20, 8, 8))
    accuracies[:, 2:6, 2:6] = rng.normal(0.5, 0.05, (20, 4, 4))
    result = gw.compare(accuracies, against=0.5, **QUICK)
    assert min(result.pvalue, result.features.pvalue_adjusted.min()) > 0.05
    assert "Did not test 48 features with one value" in " ".join(result.notes)


def test_a_slice_that_one_group_lacks():
    values = 100 + lesioned(size=0)
    assert "coverage" not in str(gw.compare(image(100 + lesioned()), GROUPS, **QUICK))
    values[np.flatnonzero(GROUPS)[:12], :, :, 4] = 0
    assert "coverage" in " ".join(gw.compare(image(values), GROUPS, **QUICK).notes)


def saved_scans(entity, kinds):
    paths = [f"sub-{who:02}_{entity}-{kind}_map.nii" for who in range(10) for kind in kinds]
    for path, values in zip(paths, lesioned(), strict=True):
        nib.save(nib.Nifti1Image(values, AFFINE), path)
    return paths


def test_sessions_in_a_list_of_paths():
    paths, groups = saved_scans("ses", "123"), np.arange(30) // 15
    with pytest.warns(gw.DesignWarning, match="several scans of 10 participants.*subjects="):
        gw.compare(paths, groups, **QUICK)
    assert gw.compare(paths, groups, subjects=np.arange(30) // 3, **QUICK).n_subjects == 10


def test_contrasts_are_named(cli):
    saved_scans("contrast", ["faces", "houses", "words"])
    said = cli("compare *_map.nii --against 0", 2).said
    assert "'contrast-faces', 'contrast-houses', 'contrast-words'" in said
    assert "--subjects" not in said


def strip_of_triangles(n):
    vertices = np.column_stack([np.arange(n) // 2, np.arange(n) % 2, np.zeros(n)]) * 2.0
    return vertices.astype(np.float32), np.arange(n - 2, dtype=np.int32)[:, None] + np.arange(3)


def on_a_strip(n):
    values = np.random.default_rng(0).normal(size=(30, n))
    values[GROUPS == 1, 10:16] += 3
    return values


def test_cifti_without_the_medial_wall():
    listed = np.r_[0:8, 12:40]
    axes = nib.cifti2.ScalarAxis(list(map(str, range(30))))
    places = nib.cifti2.BrainModelAxis.from_surface(listed, 40, "CortexLeft")
    scans = nib.Cifti2Image(on_a_strip(40)[:, listed], (axes, places))
    result = gw.compare(scans, GROUPS, adjacency=strip_of_triangles(40), **QUICK)
    table = result.features.clusters()
    assert (table["size"].tolist(), table.area.tolist()) == ([4], [8])
    assert 12 <= table.peak[0] < 16
    with pytest.raises(ValueError, match="surfaces have 40"):
        gw.compare(scans, GROUPS, adjacency=strip_of_triangles(80))


def test_a_folded_surface_asks_for_its_mesh(rng):
    scans = image(rng.normal(size=(10, 1707, 1, 6)))
    with pytest.raises(ValueError, match="a mesh"):
        gw.compare(scans, GROUPS[:10], tfce=True)


def test_nilearns_surface_image():
    surface = need("nilearn.surface")
    values = on_a_strip(60)
    mesh = dict.fromkeys(["left", "right"], surface.InMemoryMesh(*strip_of_triangles(30)))
    scans = surface.SurfaceImage(mesh, {"left": values[:, :30].T, "right": values[:, 30:].T})
    result = gw.compare(scans, GROUPS, cluster_p=0.001, **QUICK)
    assert result.pvalue == gw.compare(values, GROUPS, **QUICK).pvalue
    assert result.features.clusters().area.tolist() == [12]
    result.save("r")
    assert len(nib.load("r/t.func.gii").agg_data()) == 60


def test_a_finer_mask_gets_advice_that_works():
    resample = need("nilearn.image").resample_to_img
    scans = image(lesioned())
    inside = np.zeros((12, 14, 15), np.uint8)
    inside[:8] = 1
    mask = nib.Nifti1Image(inside, AFFINE / [2, 2, 3, 1])
    with pytest.raises(ValueError, match=r'resample_to_img\(mask, scan, interpolation="nearest"\)'):
        gw.compare(scans, GROUPS, mask=mask)
    mask = resample(mask, scans.slicer[..., 0], interpolation="nearest")
    assert len(gw.compare(scans, GROUPS, mask=mask, **QUICK).features) == 4 * 7 * 5


def test_scans_without_a_space_give_maps_without_one():
    scans = image(lesioned())
    scans.set_sform(None, 0)
    scans.set_qform(None, 0)
    nib.save(scans, "scans.nii")
    scans = nib.load("scans.nii")
    nib.save(gw.compare(scans, GROUPS, **QUICK).features.to_image(), "map.nii")
    header = nib.load("map.nii").header
    assert (header["sform_code"], header["qform_code"]) == (0, 0)
    np.testing.assert_array_equal(nib.load("map.nii").affine, scans.affine)


# Figures


def axes():
    return need("matplotlib.figure").Figure().subplots()


def test_the_time_course_has_the_means_and_the_significant_stretch(rng):
    xarray = need("xarray")
    values = rng.normal(size=(30, 4, 20))
    values[GROUPS == 1, 2, 8:12] += 4
    places = {"channel": ["Fz", "Cz", "Pz", "Oz"], "time": np.arange(20) / 10}
    result = gw.compare(xarray.DataArray(values, places, ["row", *places]), GROUPS, **QUICK)
    ax = gw.plot.time_course(result, ax=axes())
    assert ax.get_title().startswith("Channel Pz")
    for group, line in enumerate(ax.lines):
        np.testing.assert_allclose(line.get_ydata(), values[group == GROUPS, 2].mean(axis=0))
    (stretch,) = ax.patches
    assert (stretch.get_x(), stretch.get_width()) == pytest.approx((0.75, 0.4))
    with pytest.raises(ValueError, match="channels by times"):
        gw.plot.time_course(gw.compare(values[:, 0], GROUPS, **QUICK))


def test_principal_coordinates_have_their_shares_and_centres(rng):
    data = rng.normal(size=(30, 4)) * [5, 3, 1, 1] + 4 * GROUPS[:, None]
    ax = gw.plot.observations(gw.compare(data, GROUPS, **QUICK), color="group", ax=axes())
    variances = np.linalg.eigvalsh(np.cov(data.T))[::-1]
    for label, share in zip(
        (ax.get_xlabel(), ax.get_ylabel()), variances / variances.sum(), strict=False
    ):
        assert f"{share:.1%}" in label
    centred = data - data.mean(axis=0)
    components = centred @ np.linalg.svd(centred)[2][:2].T
    centres = np.abs(ax.collections[1].get_offsets()[0])
    expected = np.abs(components[GROUPS == 0].mean(axis=0))
    assert centres[0] / centres[1] == pytest.approx(expected[0] / expected[1], rel=1e-3)


def test_maps_are_coloured_by_t():
    result = gw.compare(lesioned()[..., 0], GROUPS, **QUICK)
    ax = gw.plot.features(result, ax=axes())
    np.testing.assert_allclose(ax.images[1].get_array().ravel(), result.features.t)
    assert ax.figure.axes[1].get_ylabel().startswith("t, ")
