"""Trees of scans and surfaces, written by nibabel, against the same numbers as arrays."""

import json
import os
from glob import glob
from pathlib import Path

import numpy as np
import pytest

import gpuwedge as gw
from gpuwedge._cli import main
from gpuwedge._core import files
from tests.conftest import need, split

N = 12
VALUES = np.random.default_rng(0).normal(size=(N, 60)).astype(np.float32)
GROUPS = np.array(["ill", "well", "well"] * 4)
T1 = "ds/sub-*/anat/*_T1w.nii.gz"


@pytest.fixture(autouse=True)
def nib(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return need("nibabel")


def save(image, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)


def image_of(nib, name, values, moved=False):
    """``moved``: it lies elsewhere in the brain."""
    affine, side = np.diag([2.0 + moved, 2, 2, 1]), "CortexRight" if moved else "CortexLeft"
    if name.endswith("dscalar.nii"):
        places = nib.cifti2.BrainModelAxis.from_surface(np.arange(60) + moved, 99, "CortexLeft")
        maps = np.atleast_2d(values)
        return nib.Cifti2Image(maps, (nib.cifti2.ScalarAxis(["a"] * len(maps)), places))
    if name.endswith("gii"):
        arrays = [nib.gifti.GiftiDataArray(row, "shape") for row in np.atleast_2d(values)]
        return nib.GiftiImage(
            darrays=arrays, meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=side)
        )
    if name.startswith("lh"):  # each subject has an affine of its own
        return nib.MGHImage(
            values.T.reshape(60, 1, 1, -1).squeeze(3 if values.ndim == 1 else ()),
            np.diag([*abs(values.ravel()[:3]), 1]),
        )
    kinds = {
        "mgh": nib.MGHImage,
        "mgz": nib.MGHImage,
        "hdr": nib.Nifti1Pair,
        "img": nib.AnalyzeImage,
    }
    return kinds.get(name[-3:], nib.Nifti1Image)(
        values.T.reshape(3, 4, 5, *values.shape[:-1]), affine
    )


def participants(extra=""):
    rows = [
        f"sub-{i + 1}\t{'n/a' if i % 5 else 30 + i}\t{GROUPS[i]}\t{'AB'[i // 6]}\n"
        for i in range(N)
    ]
    Path("participants.tsv").write_text(
        "participant_id\tage\tdiagnosis\tsite\n" + "".join(rows[::-1]) + extra
    )


@pytest.fixture
def bids(nib):
    for i, values in enumerate(VALUES, 1):
        save(image_of(nib, "nii", values), f"ds/sub-{i}/anat/sub-{i}_T1w.nii.gz")
    participants()


def run(capsys, line, status=0):
    assert main(["test", *split(line), "--seed", "1", "--json"]) == status
    out, err = capsys.readouterr()
    return json.loads(out)["tests"] if out else None, " ".join(err.split())


def expected(values=VALUES, groups=GROUPS, **design):
    return gw.edge_count_test(gw.build_graph(values, rng=1), groups, rng=1, **design).to_dict()[
        "tests"
    ]


LABELS = "--labels participants.tsv --group diagnosis"
FORMATS = [
    "a.nii.gz",
    "a.mgz",
    "a.mgh",
    "a.hdr",
    "a.img",
    "a.shape.gii",
    "a.dscalar.nii",
    "lh.thickness.mgz",
]


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_its_numbers_and_checks_its_geometry(nib, name, capsys):
    for i, values in enumerate(VALUES, 1):
        save(image_of(nib, name, values), f"subjects/sub-{i}/surf/{name}")
    data = gw.io.read("subjects/*/surf/*")
    assert np.array_equal(data.values.reshape(N, -1), VALUES)
    assert (data.names, data.notes) == (tuple(f"sub-{i + 1}" for i in range(N)), ())
    participants()
    assert run(capsys, f"'subjects/*/surf/{name}' {LABELS}")[0] == expected()
    other = name.replace("lh", "rh")
    save(image_of(nib, name, VALUES[0], moved=True), f"subjects/sub-99/surf/{other}")
    with pytest.raises(ValueError, match=r"sub-99.* has another (affine|hemisphere|set of brain)"):
        gw.io.read("subjects/*/surf/*")


@pytest.mark.parametrize("name", FORMATS)
def test_one_file_of_many_maps_with_a_mask(nib, name):
    save(image_of(nib, name, VALUES), name)
    inside = np.arange(60) % 7 != 6
    save(image_of(nib, name, inside.astype(np.float32)), f"mask/{name}")
    assert np.array_equal(gw.io.read(name, mask=f"mask/{name}").values, VALUES[:, inside])


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_damaged_or_empty_file_is_named(nib, name, kept):
    for i in (1, 2):
        save(image_of(nib, name, VALUES[i]), f"s{i}/{name}")
    file = Path(f"s2/{name.replace('hdr', 'img')}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    with pytest.raises(ValueError, match=rf"s2.{name} is damaged"):
        gw.io.read(f"s*/{name}")


def test_a_pattern_may_be_quoted_or_expanded(bids, capsys):
    right = expected(strata=np.arange(N) // 6)
    for inputs in (f"'{T1}'", " ".join(sorted(glob(T1)))):
        assert run(capsys, f"{inputs} {LABELS} --strata site")[0] == right
    assert "quotation marks" in run(capsys, " ".join(glob(T1)), 2)[1]
    assert "No file matches" in run(capsys, f"'ds/*/func/*.nii' {LABELS}", 2)[1]
    assert run(capsys, "'ds/sub-[1-5]/*/*' 'ds/sub-1?/*/*' --strata participants.tsv:diagnosis")[0]


def test_who_was_left_out_is_said(bids, capsys):
    participants("sub-77\t50\till\tA\n")
    table = Path("participants.tsv")
    table.write_text(table.read_text().replace("sub-3\tn/a\twell", "sub-3\tn/a\tn/a"))
    assert "no value for observation 3 (1 row: 'sub-3')" in run(capsys, f"'{T1}' {LABELS}", 2)[1]
    found, said = run(capsys, f"'{T1}' {LABELS} --drop-incomplete")
    assert found == expected(np.delete(VALUES, 2, axis=0), np.delete(GROUPS, 2))
    assert "was left out: 'sub-77'" in said
    assert "1 row with no value in participants.tsv: 'sub-3'" in said
    table.write_text(table.read_text().replace("sub-5\t", "sub-55\t"))
    assert "has no row for 'sub-5'" in run(capsys, f"'{T1}' {LABELS}", 2)[1]


@pytest.mark.parametrize(
    ("path", "first", "column"),
    [
        ("ds/sub-{0}/ses-{1}/anat/sub-{0}_ses-{1}_T1w.nii", "sub-1_ses-1", "participant_id"),
        ("ds/sub-{0}/anat/sub-{0}_run-{1}_T1w.nii", "sub-1_run-1", "participant_id"),
        ("ds/sub-{0}_run-{1}_T1w.nii", "sub-1_run-1", "participant_id"),
        ("ds/my_{0}/visit{1}/brain.nii", "my_1_visit1", None),
    ],
)
def test_several_scans_of_one_participant_need_subjects(nib, path, first, column, capsys):
    both = np.repeat(VALUES, 2, axis=0) + np.random.default_rng(1).normal(size=(2 * N, 60)).astype(
        "f4"
    )
    for row, values in enumerate(both):
        save(image_of(nib, "nii", values), path.format(row // 2 + 1, row % 2 + 1))
    participants()
    if column is None:
        Path("participants.tsv").write_text(
            Path("participants.tsv").read_text().replace("sub-", "my_")
        )
    else:
        with pytest.warns(UserWarning, match="several scans of 12 participants"):
            gw.io.read("ds/**/*.nii")
    assert gw.io.read("ds/**/*.nii", keep=column or ()).names[0] == first
    line = f"'ds/**/*.nii' {LABELS}"
    for flags in ("", "--strata site"):
        assert "Add --subjects participant_id" in run(capsys, f"{line} {flags}", 2)[1]
    right = expected(both, np.repeat(GROUPS, 2), subjects=np.arange(2 * N) // 2)
    assert run(capsys, f"{line} --subjects participant_id")[0] == right


def test_a_cohort_larger_than_memory_streams(bids, nib, monkeypatch, capsys):
    monkeypatch.setattr(files, "_SURELY_FITS", 500)
    monkeypatch.setattr(files, "usable_memory", lambda: 1000)
    save(
        image_of(nib, "nii", VALUES[7].astype(float)), "ds/sub-8/anat/sub-8_T1w.nii.gz"
    )  # a wider dtype
    values = gw.io.read(T1).values
    assert isinstance(values, np.memmap)
    assert isinstance(files.copy_of_rows(values, np.arange(9)), np.memmap)
    assert np.array_equal(
        files.copy_of_rows(values, np.arange(N)[::-1]).reshape(N, -1), VALUES[::-1]
    )
    assert run(capsys, f"'{T1}' {LABELS}")[0] == expected()


@pytest.mark.skipif(os.name == "nt", reason="needs symbolic links, which Windows restricts")
def test_a_link_to_nothing_is_refused(bids):
    Path("ds/sub-1/anat/gone_T1w.nii.gz").symlink_to("nowhere")
    with pytest.raises(FileNotFoundError, match=r"gone_T1w.*links to"):
        gw.io.read(T1)


def test_a_map_of_regions_is_refused(bids, nib):
    regions = nib.gifti.GiftiDataArray(np.arange(60, dtype=np.int32), "label")
    save(nib.GiftiImage(darrays=[regions]), "atlas/a.label.gii")
    with pytest.raises(ValueError, match="numbers of regions"):
        gw.io.read("atlas")
