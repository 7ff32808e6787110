"""Neighbours, clusters, their mass and TFCE, against SciPy, nilearn and plain loops."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

import gpuwedge as gw
from tests.conftest import need

GROUPS = np.arange(24) % 2
QUICK = {"n_resamples": 199, "rng": 1}


def volumes(shape=(9, 8, 7), seed=0):
    data = np.random.default_rng(seed).normal(size=(24, *shape))
    data[::2, 1:4, 1:4, 1:3] += 3
    data[::2, 6:8, 5:7, 4:7] -= 3
    return data


def mesh(size=9):
    """A bent sheet whose faces grow along it."""
    rows, columns = np.divmod(np.arange(size * size), size)
    vertices = np.column_stack([np.sin(rows), rows**1.5, columns * 1.0])
    corner = np.flatnonzero((rows < size - 1) & (columns < size - 1))[:, None]
    return vertices, np.vstack([corner + np.array(a) for a in ([0, 1, size], [1, size, size + 1])])


@pytest.mark.parametrize(("neighbours", "rank"), [(6, 1), (18, 2), (26, 3)])
def test_clusters_are_those_of_scipy(neighbours, rank):
    result = gw.compare(volumes(), GROUPS, adjacency=neighbours, cluster_threshold=1.3, **QUICK)
    z, t = (result.features.to_image(field) for field in ("statistic", "t"))
    expected = []
    for sign in (1, -1):
        labels, size = ndimage.label(sign * z > 1.3, ndimage.generate_binary_structure(3, rank))
        for inside in (labels == number for number in range(1, size + 1)):
            peak = np.unravel_index(np.argmax(np.abs(t) * inside), z.shape)
            expected.append((np.abs(z[inside]).sum(), sign, inside.sum(), peak))
    masses, *others = zip(*sorted(expected, reverse=True)[:5], strict=True)
    table = pickle.loads(pickle.dumps(result)).features.clusters(level=1)
    assert len(table) == len(expected)
    assert table["mass"][:5].tolist() == pytest.approx(masses)
    assert [tuple(table[name][:5]) for name in ("sign", "size", "peak")] == others


def test_the_p_value_of_a_mass_is_that_of_an_enumeration():
    data = np.random.default_rng(2).normal(size=(8, 6, 6))
    data[:4, :3, :3] += 2

    def clusters(first, **options):
        groups = np.isin(np.arange(8), first)
        return gw.compare(data, groups, cluster_threshold=1.5, **options).features.clusters(1)

    splits = [(0, *others) for others in itertools.combinations(range(1, 8), 3)]
    largest = np.array([clusters(split)["mass"].max() for split in splits])
    table = clusters(splits[0])
    expected = [(largest >= mass * (1 - 1e-6)).mean() for mass in table["mass"]]
    assert table["pvalue_adjusted"].tolist() == pytest.approx(expected)


@pytest.mark.slow
def test_sizes_and_peaks_are_those_of_nilearn():
    nibabel, affine = need("nibabel"), np.diag([-2.0, 2, 3, 1]) + np.eye(4, k=3) * 40
    scans = nibabel.Nifti1Image(np.moveaxis(volumes(), 0, -1), affine)
    mapped = gw.compare(scans, GROUPS, adjacency=6, **QUICK).features
    t = mapped.to_image("t").get_fdata() * (mapped.to_image("pvalue_adjusted").get_fdata() <= 0.05)
    theirs = need("nilearn.reporting").get_clusters_table(
        nibabel.Nifti1Image(t, affine), 0.1, two_sided=True, min_distance=1000
    )
    ours = mapped.clusters()
    assert len(ours) > 1
    assert sorted(zip(ours.x, ours.y, ours.z, ours["size"] * 12, strict=True)) == sorted(
        map(tuple, theirs[["X", "Y", "Z", "Cluster Size (mm3)"]].to_numpy())
    )


def plain_tfce(z, neighbours, areas, exponent):
    """Integrate over the heights, between which the clusters do not change."""
    enhanced, heights = np.zeros(len(z)), np.unique(np.append(0, np.abs(z)))
    for sign, (low, high) in itertools.product((1, -1), itertools.pairwise(heights)):
        above = np.flatnonzero(sign * z >= high)
        cluster = connected_components(neighbours[np.ix_(above, above)])[1]
        extents = np.bincount(cluster, areas[above])[cluster]
        enhanced[above] += sign * extents**exponent * (high**3 - low**3) / 3
    return enhanced


def test_tfce_on_a_mesh_weighs_by_area():
    (vertices, faces), data = mesh(), np.random.default_rng(0).normal(size=(24, 81))
    data[::2, 20:25] += 2
    neighbours, areas = np.zeros((81, 81), bool), np.zeros(81)
    for face in faces:
        neighbours[np.ix_(face, face)] = True
        areas[face] += np.linalg.norm(np.cross(*(vertices[face[1:]] - vertices[face[0]]))) / 6
    mapped = gw.compare(data, GROUPS, adjacency=(vertices, faces), tfce=True, **QUICK).features
    expected = plain_tfce(mapped.statistic, neighbours, areas, 1)
    assert mapped.tfce.statistic == pytest.approx(expected, rel=1e-4)
    (cluster,) = mapped.tfce.clusters().itertuples()
    assert [cluster.x, cluster.y, cluster.z] == pytest.approx(vertices[cluster.peak], abs=1e-3)
    assert cluster.area == pytest.approx(areas[mapped.tfce.pvalue_adjusted <= 0.05].sum())


def test_the_order_of_channels_does_not_matter_under_their_adjacency():
    need("tfce")
    rng, ring = np.random.default_rng(0), np.roll(np.eye(7), 1, axis=1)
    data, order = rng.normal(size=(24, 7, 10)), rng.permutation(7)
    images = [
        gw.compare(
            data[:, at],
            GROUPS,
            adjacency=sparse.csr_array(ring[np.ix_(at, at)]),
            tfce=True,
            **QUICK,
        ).features.tfce.to_image()
        for at in (np.arange(7), order)
    ]
    assert images[1] == pytest.approx(images[0][order], rel=1e-5)


def test_a_network_has_each_edge_once_and_joins_those_that_share_a_node():
    need("tfce")
    data = np.random.default_rng(0).normal(size=(24, 8, 8))
    data[::2, 0, [3, 7]] += 9
    data[::2, 4, 5] += 9
    data = (data + data.transpose(0, 2, 1)) * (1 - np.eye(8))
    with pytest.raises(ValueError, match="adjacency="):
        gw.compare(data, GROUPS, tfce=True)
    result = gw.compare(data, GROUPS, adjacency="network", tfce=True, **QUICK)
    assert len(result.features.to_frame()) == 28
    assert "3 of 28 with an adjusted p" in str(result)
    assert result.features.clusters()["size"].tolist() == [2, 1]
    first, second = np.triu_indices(8, 1)
    nodes = np.eye(8)[first] + np.eye(8)[second]
    z, enhanced = result.features.to_image(), result.features.tfce.to_image()
    expected = plain_tfce(z[first, second], nodes @ nodes.T > 0, np.ones(28), 0.5)
    assert enhanced[second, first] == pytest.approx(expected, rel=1e-4)


def test_each_colour_is_enhanced_alone():
    tfce = need("tfce").tfce
    mapped = gw.compare(volumes((9, 8, 3)), GROUPS, tfce=True, **QUICK).features
    alone = [tfce(mapped.to_image()[:, :, [colour]]) for colour in range(3)]
    assert mapped.tfce.to_image() == pytest.approx(np.dstack(alone), rel=1e-4)


def test_named_channels_are_no_grid_and_keep_their_names():
    channels = {"channel": ["Fz", "Cz", "Pz"], "time": [0.1, 0.2]}
    data = need("xarray").DataArray(volumes()[:, :3, :2, 1], channels, ("trial", *channels))
    assert gw.compare(data, GROUPS, **QUICK).features.names[3] == "Cz, 0.2"
    with pytest.raises(ValueError, match="named channels"):
        gw.compare(data, GROUPS, tfce=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjacency": mesh()}, "81 vertices, but an observation has 504"),
        ({"adjacency": sparse.eye_array(500)}, "500 x 500, but there are 504"),
        ({"adjacency": (mesh()[0], mesh()[1] + 1)}, "count those 81 from 0"),
        ({"adjacency": 8}, "6, 18 or 26"),
        ({"adjacency": "network"}, "symmetric matrix"),
        ({"cluster_threshold": 0.001}, "z-score"),
        ({"metric": "hamming", "tfce": True}, "categories"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        gw.compare(volumes().round(), GROUPS, **options)


def test_the_mass_on_a_mesh_is_weighed_by_area():
    sheet, data = mesh(), np.random.default_rng(3).normal(size=(8, 81))
    data[:4, :12] += 2  # where the faces are smallest

    def clusters(first):
        groups = np.isin(np.arange(8), first)
        return gw.compare(data, groups, adjacency=sheet, cluster_threshold=1.5).features.clusters(1)

    splits = [(0, *others) for others in itertools.combinations(range(1, 8), 3)]
    largest = np.array([clusters(split)["mass"].max() for split in splits])
    table = clusters(splits[0])
    expected = [(largest >= mass * (1 - 1e-6)).mean() for mass in table["mass"]]
    assert table["pvalue_adjusted"].tolist() == pytest.approx(expected)
