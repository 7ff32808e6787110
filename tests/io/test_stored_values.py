"""Files give the values that they stand for, within limits that keep a small file small."""

import gzip
import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gpuwedge as gw
from gpuwedge._cli import main
from gpuwedge._core import run
from gpuwedge.io import _grid, _layout
from tests.conftest import need

RNG = np.random.default_rng(0)
STACK = RNG.integers(256, size=(6, 5, 7), dtype=np.uint8)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_pages(path, pages, **options):
    with need("tifffile").TiffWriter(path) as file:
        for page in pages:
            file.write(page, metadata=None, **options)


def test_tiffs_that_show_the_same_picture_hold_the_same_values():
    table = RNG.integers(2**16, size=(3, 256), dtype=np.uint16)
    need("tifffile").imwrite(
        "table.tif", STACK, imagej=True, colormap=table, metadata={"axes": "TYX"}
    )
    write_pages("white.tif", 255 - STACK, photometric="miniswhite")
    write_pages("upside.tif", STACK[:, ::-1, ::-1], extratags=[(274, "H", 1, 3)])
    write_pages("turned.tif", np.rot90(STACK, axes=(1, 2)), extratags=[(274, "H", 1, 6)])
    for name in ("table", "white", "upside", "turned"):
        np.testing.assert_array_equal(gw.io.read(f"{name}.tif").values, STACK, name)


def test_tiffs_on_different_scales_are_refused():
    write_pages("12.tif", STACK.astype(np.uint16) * 16, bitspersample=12)
    write_pages("16.tif", STACK.astype(np.uint16) * 256)
    with pytest.raises(ValueError, match="12-bit"):
        gw.io.read_pair("12.tif", "16.tif")
    colours = np.stack([STACK] * 4, axis=-1)
    write_pages("cmyk.tif", colours, photometric="separated")
    write_pages("rgba.tif", colours, photometric="rgb", extrasamples=[2])
    with pytest.raises(ValueError, match="CMYK"):
        gw.io.read_pair("cmyk.tif", "rgba.tif")


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_the_channels_of_a_frame_are_one_observation(kind):
    frames = RNG.integers(256, size=(15, 2, 5, 7), dtype=np.uint8)
    need("tifffile").imwrite("f.tif", frames, metadata={"axes": "TCYX"}, **{kind: True})
    np.testing.assert_array_equal(gw.io.read("f.tif").values, frames)


def test_index_0_of_a_palette_mask_is_outside():
    inside = STACK[0] > 128
    mask = need("PIL.Image").frombytes("P", (7, 5), inside.astype(np.uint8).tobytes())
    mask.putpalette([68, 1, 84, 253, 231, 36])
    mask.save("mask.png")
    np.save("stack.npy", STACK)
    np.testing.assert_array_equal(gw.io.read("stack.npy", mask="mask.png").values, STACK[:, inside])


def test_a_scan_beside_its_compressed_copy_is_refused():
    nibabel = need("nibabel")
    for name in ("s1.nii", "s1.nii.gz", "s2.nii"):
        nibabel.save(nibabel.Nifti1Image(STACK, np.eye(4)), name)
    with pytest.raises(ValueError, match="count twice"):
        gw.io.read(".")


def test_a_named_integer_index_of_parquet_names_the_rows():
    pd = need("pandas")
    for index in (pd.Index([7, 3, 9, 1, 4], name="id"), pd.RangeIndex(3, 8, name="id")):
        pd.DataFrame(STACK[0], index, list("abcdefg")).to_parquet("t.parquet")
        found = gw.io.read("t.parquet")
        assert (found.names, found.features) == (tuple(map(str, index)), tuple("abcdefg"))


def test_a_stray_quotation_mark_is_refused_with_its_line():
    rows = [f"{i * 0.37 % 1:.3f}\t{i * 0.71 % 1:.3f}\tfine" for i in range(40)]
    rows[9] = '0.5\t0.25\t"blurry'
    Path("t.tsv").write_text("\n".join(["a\tb\tnote", *rows]))
    with pytest.raises(ValueError, match="quotation mark in line 11"):
        gw.io.read("t.tsv", keep="note")


def test_a_shared_first_line_of_numbers_is_no_observation():
    for name in "ab":
        np.savetxt(
            f"{name}.csv", RNG.poisson(9, (9, 3)), "%d", ",", header="7157,672,1956", comments=""
        )
    with pytest.raises(ValueError, match="--header or --no-header"):
        gw.io.read_pair("a.csv", "b.csv")
    assert gw.io.read_pair("a.csv", "b.csv", header=True)[1].features == ("7157", "672", "1956")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_scipys_archive_is_a_sparse_matrix(layout):
    sparse.save_npz("m.npz", sparse.coo_array(STACK[0]).asformat(layout))
    np.testing.assert_array_equal(gw.io.read("m.npz").values.toarray(), STACK[0])


@pytest.mark.parametrize("sign", "|;")
def test_ids_may_hold_other_separators(sign):
    rows = "".join(f"gi{sign}{i}{sign}x,{i * 0.37 % 1:.3f},{i % 3}.5\n" for i in range(20))
    Path("t.csv").write_text("id,a,b\n" + rows)
    assert gw.io.read("t.csv", id="id").names[3] == f"gi{sign}3{sign}x"


def test_a_first_row_of_missing_values_is_a_row():
    Path("t.csv").write_text("a,b\nNA,NA\n1.5,2\n0.5,3\n2.5,1\n")
    found = gw.io.read("t.csv", drop_incomplete=True)
    assert (found.features, len(found)) == (("a", "b"), 3)


CELLS = st.sampled_from(
    ["1.5", "-2e3", "7", "", "NA", " 4 ", '"5"', "x", "1,5", "inf", "#c", "0x1"]
)


@given(st.lists(st.tuples(st.integers(8, 50), st.integers(0, 3), CELLS), max_size=3), st.booleans())
def test_the_fast_parser_agrees_with_the_plain_one(changes, windows):
    need("pyarrow")
    rows = [[f"r{i}", *(f"{i * step % 1:.4f}" for step in (0.37, 0.71, 0.13))] for i in range(60)]
    for row, column, cell in changes:
        rows[row][column] = cell
    lines = ["id,a,b,c", *map(",".join, rows), ""]
    Path("t.csv").write_bytes(("\r\n" if windows else "\n").join(lines).encode())

    def outcome():
        try:
            found = gw.io.read("t.csv", id="id", drop_incomplete=True)
        except ValueError as error:
            return str(error)
        return found.values.tolist(), found.names

    plain = outcome()
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {"_HEAD_LINES": 5, "_TAIL_LINES": 8, "_LEAST_MIDDLE": 1}.items():
            patch.setattr(_grid, name, value)
        patch.setattr(_layout, "_BLOCK_BYTES", 400)
        assert outcome() == plain


def test_a_long_table_names_the_line_and_column_of_a_fault():
    values = RNG.normal(size=(30_000, 3))
    np.savetxt("t.csv", values, "%.17g", ",", header="a,b,c", comments="")
    np.testing.assert_array_equal(gw.io.read("t.csv").values, values)
    lines = Path("t.csv").read_text().splitlines()
    lines[15_000] = "1,oops,3"
    Path("t.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=r"column 'b' holds text \('oops' in line 15001\)"):
        gw.io.read("t.csv")


def under_a_memory_cap(*arguments):
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)\n"
        "from gpuwedge._cli import main; sys.exit(main(sys.argv[1:]))"
    )
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


@pytest.mark.slow
def test_formatting_far_out_in_a_workbook_costs_nothing():
    openpyxl = need("openpyxl")
    book = openpyxl.Workbook()
    for row in [["g", "a"], *([f"g{i % 2}", i * 0.37 % 1] for i in range(40))]:
        book.active.append(row)
    for cell in ("XFD1", "A1048576"):
        book.active[cell].font = openpyxl.styles.Font(bold=True)
    book.save("t.xlsx")
    done = under_a_memory_cap("test", "t.xlsx", "--group", "g", "--json", "--workers", "1")
    assert json.loads(done.stdout)["sizes"] == [20, 20]


@pytest.mark.slow
def test_a_file_that_unpacks_too_far_is_refused_within_the_cap():
    Path("t.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2_500_000) * 300)
    done = under_a_memory_cap("test", "t.csv.gz", "t.csv.gz")
    assert "t.csv.gz unpacks to more than the limit of 2 GB" in done.stderr


def test_the_limit_holds_for_each_format_and_can_be_raised():
    frame = need("pandas").DataFrame(RNG.normal(size=(400, 3)), columns=list("abc"))
    frame.to_csv("t.csv.gz", index=False)
    frame.to_parquet("t.parquet")
    frame.to_excel("t.xlsx", index=False)
    np.savez_compressed("t.npz", frame.to_numpy())
    for name in ("t.csv.gz", "t.parquet", "t.xlsx", "t.npz"):
        with pytest.raises(ValueError, match="--max-unpacked"):
            gw.io.read(name, max_unpacked="1kB")
        assert len(gw.io.read(name, max_unpacked="1MB")) == 400


def test_a_group_name_stays_text(capsys):
    names = ["\x1b[31m<b>$x$", "a\x07&"]
    rows = "".join(f"{names[i % 2]},{i * 0.37 % 1:.3f}\n" for i in range(40))
    Path("t.csv").write_text("g,a\n" + rows)
    assert main(["test", "t.csv", "--group", "g", "--plot", "p.svg", "--resamples", "99"]) == 0
    assert main(["test", "t.csv", "--group", "g", "--compare", "u", "\x1b"]) == 2
    assert not set("".join(capsys.readouterr())) & {"\x1b", "\x07"}
    assert ElementTree.parse("p.svg").getroot().tag.endswith("svg")
    assert main(["test", "t.csv", "--group", "g", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["names"] == names
    page = gw.edge_count_test(gw.build_graph(range(40)), names * 20)._repr_html_()
    assert "<b>" not in page
    assert "\x1b" not in page


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "4:cpu,cpuacct:/job\n",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "200000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
        ("0::/a/b\n", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}),
    ],
    ids=["version 1", "nested version 2"],
)
def test_a_cpu_quota_limits_the_threads(membership, files, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(run, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(run, "_GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert run.usable_cpus() == 2
