"""Arrays, scans and images."""

import struct
import tracemalloc
import zlib

import numpy as np
import pytest

from gpuwedge import io
from tests.conftest import need


def save_scan(path, values, affine=None):
    nibabel = need("nibabel")
    path.parent.mkdir(exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4) if affine is None else affine), path)
    return path


def test_numpy_files_are_mapped_and_never_unpickled(tmp_path):
    values = np.arange(12.0).reshape(3, 2, 2)
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "b.npz", first=values, second=-values)
    assert isinstance(io.read(tmp_path / "a.npy").values, np.memmap)
    assert np.array_equal(io.read(tmp_path / "a.npy"), values)
    assert np.array_equal(io.read(tmp_path / "b.npz", key="second"), -values)
    with pytest.raises(ValueError, match=r"'first', 'second'.*--key"):
        io.read(tmp_path / "b.npz")
    np.save(tmp_path / "c.npy", np.array([{}, {}]))
    np.savez(tmp_path / "c.npz", np.array([{}, {}]))
    for name in ("c.npy", "c.npz"):
        with pytest.raises(ValueError, match="pickles are never loaded"):
            io.read(tmp_path / name)


def test_a_folder_of_scans_equals_their_stack(tmp_path, rng):
    scans, inside = rng.normal(size=(11, 4, 5, 6)).astype(np.float32), rng.random((4, 5, 6)) < 0.5
    scans[:, ~inside] = np.nan
    for number, scan in enumerate(scans):
        save_scan(tmp_path / "cohort" / f"scan{number}.nii.gz", scan)
    for stray in (".DS_Store", "._scan1.nii.gz", "scan1.json"):
        (tmp_path / "cohort" / stray).write_text("x")
    mask = save_scan(tmp_path / "cohort" / "mask.nii", inside.astype(np.uint8))
    folder, stack = io.read_pair(
        mask.parent, save_scan(tmp_path / "all.nii", np.moveaxis(scans, 0, -1)), mask=mask
    )
    assert np.array_equal(folder, scans[:, inside])
    assert np.array_equal(stack, scans[:, inside])
    assert "Skipped 4 other files" in folder.notes[0]
    assert np.array_equal(io.read(tmp_path / "all.nii"), scans[:, inside])


@pytest.mark.parametrize(
    ("shape", "affine", "message"),
    [
        ((3, 3, 4), np.eye(4), "has shape"),
        ((3, 3, 3), np.diag([-1.0, 1, 1, 1]), "has another affine"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*keeps everything")
def test_scans_in_another_space_are_refused_by_name(tmp_path, shape, affine, message):
    for name in ("a/1.nii", "a/2.nii", "b/1.nii"):
        save_scan(tmp_path / name, np.ones((3, 3, 3), np.int16))
    odd = save_scan(tmp_path / "b" / "odd.nii", np.ones(shape, np.int16), affine)
    with pytest.raises(ValueError, match=f"odd.nii {message}"):
        io.read_pair(tmp_path / "a", tmp_path / "b")
    with pytest.raises(ValueError, match=f"{message}.*the mask"):
        io.read(tmp_path / "a", mask=odd)


def test_a_masked_cohort_is_read_one_volume_at_a_time(tmp_path):
    scans, inside = np.ones((40, 40, 40, 60), np.float32), np.zeros((40, 40, 40), np.uint8)
    inside[:2] = 1
    paths = save_scan(tmp_path / "all.nii.gz", scans), save_scan(tmp_path / "mask.nii", inside)
    tracemalloc.start()
    shape = io.read(paths[0], mask=paths[1]).values.shape
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shape == (60, 3200)
    assert peak < scans.nbytes / 4


def test_scans_of_mixed_types_lose_nothing(tmp_path):
    save_scan(tmp_path / "1.nii", np.ones((2, 2, 2), np.uint8))
    save_scan(tmp_path / "2.nii", np.full((2, 2, 2), -0.5, np.float32))
    assert io.read(tmp_path).values[:, 0, 0, 0].tolist() == [1, -0.5]


@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 3)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_images_keep_all_their_bits(tmp_path, shape, dtype, rng):
    codecs, tifffile = need("imagecodecs"), need("tifffile")
    images = rng.integers(np.iinfo(dtype).max, size=(2, *shape), dtype=dtype)
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "a.PNG").write_bytes(codecs.png_encode(images[0]))
    tifffile.imwrite(tmp_path / "folder" / "b.tif", images[1], compression="lzw")
    tifffile.imwrite(tmp_path / "pages.tiff", images)
    for data in io.read_pair(tmp_path / "folder", tmp_path / "pages.tiff"):
        assert np.array_equal(data, images)


def test_palettes_opaque_alpha_and_rotation_are_resolved(tmp_path):
    pillow = need("PIL.Image")
    colours = np.zeros((8, 16, 3), np.uint8)
    colours[:, 8:] = 255
    image = pillow.fromarray(colours)
    image.quantize(2).save(tmp_path / "1.png")
    image.convert("RGBA").save(tmp_path / "2.png")
    exif = pillow.Exif()
    exif[0x0112] = 3  # stored upside down
    image.rotate(180).save(tmp_path / "3.jpg", quality=100, exif=exif)
    assert np.abs(io.read(tmp_path).values - colours.astype(int)).max() <= 1


def test_mixed_bit_depths_and_damaged_images_are_named(tmp_path):
    pillow = need("PIL.Image")
    pillow.fromarray(np.ones((4, 4), np.uint8)).save(tmp_path / "a.png")
    pillow.fromarray(np.ones((4, 4), np.uint16)).save(tmp_path / "b.png")
    with pytest.raises(ValueError, match=r"b\.png holds uint16"):
        io.read(tmp_path)
    (tmp_path / "b.png").write_bytes((tmp_path / "a.png").read_bytes()[:45])
    with pytest.raises(ValueError, match=r"b\.png is damaged"):
        io.read(tmp_path)


@pytest.mark.parametrize("kind", ["png", "tif", "nii"])
def test_an_absurd_size_is_refused_before_decoding(tmp_path, kind):
    path = tmp_path / f"huge.{kind}"
    if kind == "png":
        need("PIL.Image").new("L", (1, 1)).save(path)
        data = bytearray(path.read_bytes())
        data[16:24] = struct.pack(">II", 10**6, 10**6)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
        path.write_bytes(data)
    elif kind == "tif":
        need("tifffile").imwrite(path, np.ones((2, 2), np.uint8), metadata=None)
        with need("tifffile").TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages[0].tags[tag].overwrite(10**6)
    else:
        data = bytearray(save_scan(path, np.ones((2, 2, 2), np.uint8)).read_bytes())
        data[42:48] = struct.pack("<3h", *[30_000] * 3)
        path.write_bytes(data)
    with pytest.raises(ValueError, match=f"huge.{kind} claims a size"):
        io.read(tmp_path)
