"""The manual's examples run as written, and print what it says they print."""

import doctest
import re
import runpy
import shlex
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path
from types import FunctionType

import pytest

import gpuwedge as gw
from gpuwedge._cli import main
from gpuwedge._cli.arguments import parser
from tests.conftest import open_place

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# These install, benchmark or start a cluster; they do not use the library.
SETUP = ("make ", "pip ", "pytest ", "python -m bench", "dask ", "srun ", "uv ", "sleep ", "#")


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])


def run_command(line):
    program, *arguments = shlex.split(line, comments=True)
    if program == "gpuwedge":
        assert main(arguments) == 0, line
    else:
        assert (program, len(arguments)) == ("python", 1), line
        runpy.run_path(arguments[0], run_name="__main__")


def marked(page):
    slow = "choosing.md", "cluster.md", "screens.md", "single-cell.md"
    marks = dict.fromkeys(slow, pytest.mark.slow)
    marks["gpu.md"] = pytest.mark.gpu
    return pytest.param(page, marks=marks.get(page.name, ()))


def words(text):
    return " ".join(re.sub(r"Back end: \w+", "", text).split())


@pytest.mark.xdist_group("cluster")
@pytest.mark.filterwarnings("ignore:.*participants.tsv has 1 row")  # as imaging.md explains
@pytest.mark.parametrize("page", list(map(marked, PAGES)), ids=lambda page: page.name)
def test_page(page, capsys):
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
    with ExitStack() as stack:
        if "import cupy" in text:
            open_place("gpu", stack)
        for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S):
            if language == "text":  # what was printed, with "..." for lines left out
                printed = words(capsys.readouterr().out)
                for part in block.split("...\n"):
                    assert words(part) in printed
            elif language == "python":
                exec(compile(block, page.name, "exec"), names)
            else:
                assert language == "sh"
                for line in block.splitlines():
                    if line and not line.startswith(SETUP):
                        run_command(line)


def test_the_demo_finds_the_true_difference_only(capsys):
    run_command("python examples/digits.py")
    out = capsys.readouterr().out
    same, changed = map(float, re.findall(r"(?:groups|differ) \(p = (\S+)\)", out))
    assert changed < 0.01 < 0.05 < same
    assert "data:image/png" in Path("out/digits/report.html").read_text("utf-8")


PUBLIC = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (gw, gw.io, gw.plot)
    for name in package.__all__
    if name != "__version__"
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


@pytest.mark.parametrize("name", [name for name in PUBLIC if isinstance(PUBLIC[name], type)])
def test_every_public_member_is_in_the_reference(name):
    """The reference shows a class's docstring, and its members that have their own."""
    holder = PUBLIC[name]
    for member in [*vars(holder), *getattr(holder, "__dataclass_fields__", ())]:
        own = vars(holder).get(member)
        is_described = isinstance(own, property | classmethod | FunctionType) and own.__doc__
        assert member.startswith("_") or is_described or member in holder.__doc__, member


def test_every_flag_is_in_the_manual():
    commands = parser()._subparsers._group_actions[0].choices.values()
    flags = re.findall(r"--(?!no-)\w[\w-]+", " ".join(own.format_help() for own in commands))
    manual = (ROOT / "docs" / "files.md").read_text("utf-8")
    assert set(flags) - set(re.findall(r"--[\w-]+", manual)) == set()
