"""The flags."""

import argparse
from decimal import Decimal, InvalidOperation
from typing import Any

from gpuwedge._formulas.repeats import METHODS
from gpuwedge._formulas.statistics import NAMES
from gpuwedge._graphs.build import ALGORITHMS, KINDS
from gpuwedge._graphs.graph import WEIGHTS
from gpuwedge._inference.choices import ADJUSTMENTS, SIDES
from gpuwedge._inference.edge_tests.k_samples import GROUP_NAMES
from gpuwedge._inference.measure.scores import SCORES
from gpuwedge._inference.parts.table import PARTS
from gpuwedge._inputs.options import BACKENDS
from gpuwedge._inputs.transforms import TRANSFORMS
from gpuwedge._version import __version__

_OF_COMPARE = """\
  gpuwedge compare table.csv --group condition --out report/
  gpuwedge compare patients/ controls/ --mask brain.nii.gz --tfce --out report/
  gpuwedge compare "ds/sub-*/anat/*.nii.gz" --labels ds/participants.tsv --group dx --covariates age
  gpuwedge compare study.h5ad --group condition --subjects donor --by cell_type --pairs control
"""
_OF_TEST = """\
  gpuwedge test a.npy b.npy --resamples 1e7 --seed 1 --json
  gpuwedge test cells.csv --group condition --drop cell_id
  gpuwedge test --distances d.csv --labels labels.txt
"""
_OF_ASSOCIATE = """\
  gpuwedge associate table.csv --outcome score --covariates age sex --out report/
"""
_OF_ANOVA = """\
  gpuwedge anova taxa.csv --labels sites.csv --formula "soil * moisture" --metric braycurtis
"""
_OF_SCREEN = """\
  gpuwedge screen cells.h5ad --key X_pca --group guide --control NT --strata plate --out hits/
"""
_READ_BY_ALL = """compare only where by covariates categorical transform rarefy load_graph
    save_graph out group pairs reference outcome formula against subpeaks atlas underlay"""
_SWITCH = argparse.BooleanOptionalAction
_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}
_VALUES = "COLUMN|FILE[:COLUMN]"


def _whole(text: str) -> int:
    try:
        number = Decimal(text)
        if number == number.to_integral_value() and 0 <= number < 10**60:
            return int(number)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is no whole number from 0 up, such as 100 or 1e6")


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _add_input(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("input").add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="a file, folder or quoted pattern for each sample, or one with all",
    )
    add("--labels", metavar="FILE[:SHEET]", help="a file with the groups and other columns")
    add("--id", metavar="COLUMN", help="the column that names the rows, if it is not found")
    add("--distances", metavar="FILE", help="a distance matrix, in place of INPUT")
    add("--mask", metavar="FILE|auto", help="keep only the voxels or pixels where this is not zero")
    add("--drop", action="extend", nargs="+", default=[], metavar="COLUMN", help="leave these out")
    add("--drop-incomplete", action="store_true", help="leave out rows with an empty cell")
    add("--drop-unlabelled", action="store_true", help="leave out rows that lack a label")
    add("--missing", choices=["raise", "drop"], help="drop: the same, as in Python")
    add("--by-order", action="store_true", help="labels are in the rows' order, whatever their IDs")
    add("--keep-case", action="store_true", help="keep groups apart that differ in letter case")
    add("--keep-na", action="store_true", help="take NA as a group's name, not as missing")
    add(
        "--key",
        metavar="NAME",
        help="the sheet, array or column of vectors; an AnnData's layer or obsm entry",
    )
    add("--transpose", action="store_true", help="the observations are in columns")
    add("--encoding", help="of a text table, if it is misread")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="likewise; also 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="likewise: . or ,")
    add("--header", action=_SWITCH, help="likewise: whether the first line names the columns")
    add("--max-unpacked", metavar="SIZE", help="of a compressed file (default: 2GB or 20 times it)")


def _add_shared(command: argparse.ArgumentParser, is_screen: bool) -> None:
    add = command.add_argument_group("distances").add_argument
    add("--metric", help="default: euclidean; gower for mixed columns with missing values")
    add("--standardize", action="store_true", help="scale each feature by the pooled sample")
    if not is_screen:
        add("--approximate", action="store_true", help="find neighbours in near-linear time")

    add = command.add_argument_group("design").add_argument
    add("--strata", action="append", metavar=_VALUES, help="shuffle only within these; may repeat")
    add("--subjects", metavar=_VALUES, help="move the rows of each of these together")
    if is_screen:
        add(
            "--resamples", type=_whole, metavar="B", help="at most (default: enough for a lone hit)"
        )
    else:
        add("--resamples", type=_whole, default=9999, metavar="B", help="default: 9999")
    add("--seed", type=_whole, help="makes the result reproducible")

    add = command.add_argument_group("running").add_argument
    add("--backend", choices=BACKENDS, default="auto", help="default: auto")
    add("--workers", type=_whole, metavar="N", help="CPU threads (default: all)")
    add("--working-memory", metavar="SIZE", help="for scratch arrays, such as 512MB")
    add("--progress", action=_SWITCH, help="default: a bar on long work in a terminal")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--plot", metavar="FILE", help="draw a page of plots: .png, .pdf or .svg")


def _add_groups(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("groups").add_argument
    add("--group", metavar="COLUMN", help="the column that says which sample a row is in")
    add(
        "--pairs",
        nargs="?",
        const=True,
        metavar="NAME",
        help="test each pair, or each against NAME; in compare also against the rest",
    )


def _add_rows(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("rows and report").add_argument
    add("--out", metavar="FOLDER", help="write a report and tables there, with any maps")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep only such rows; may repeat")
    add("--transform", choices=TRANSFORMS, help="of each row of counts")
    add("--rarefy", nargs="?", const=True, type=_whole, metavar="DEPTH", help="draw equal counts")


def _add_screen(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("screen").add_argument
    add("--group", metavar="COLUMN", help="the column that says which group a row is in")
    add("--control", required=True, metavar="GROUP", help="what each other group is compared with")
    add("--only", **_SEVERAL, metavar="GROUP", help="only these groups, the control among them")
    add("--fdr", type=float, default=0.05, help="the false discovery rate (default: 0.05)")
    _add_rows(command)


def _add_study(command: argparse.ArgumentParser) -> None:
    _add_rows(command)
    add = command.add_argument_group("study").add_argument
    add("--categorical", **_SEVERAL, metavar="COLUMN", help="these numbers stand for categories")
    add("--scores", choices=SCORES, default="auto", help="what the maps sum (default: auto)")
    add("--parts", **_SEVERAL, choices=PARTS, metavar="PART", help=f"of {', '.join(PARTS)}")
    add("--alternative", choices=SIDES, default="two-sided", help="one side tests the features")
    add("--adjust", choices=ADJUSTMENTS, default="auto", help="how other terms are allowed for")
    add("--equalize", action=_SWITCH, help="thin subjects to equal sizes (default: where needed)")
    add("--tfce", action="store_true", help="add threshold-free cluster enhancement")
    add("--cluster-threshold", type=float, metavar="Z", help="test the mass of clusters above this")
    add("--cluster-p", type=float, metavar="P", help="the same, of those whose t or F has this p")
    add("--adjacency", metavar="KIND|FILE", help="6, 18, 26, network, a mesh or a sparse .npz")
    add("--subpeaks", type=int, metavar="N", help="list so many further peaks of each cluster")
    add("--atlas", metavar="FILE", help="an image of regions' numbers, which labels each peak")
    add("--underlay", metavar="FILE", help="a scan to draw the slices over")


def _add_covariates(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("covariates and subsets").add_argument
    add("--covariates", **_SEVERAL, metavar=_VALUES, help="allow for these, such as age and sex")
    add("--by", metavar=_VALUES, help="also test within each of these, such as cell types")


def _add_comparison(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("comparison").add_argument
    add("--only", **_SEVERAL, metavar="GROUP", help="compare only these groups")
    add("--reference", metavar="GROUP", help="the group that is subtracted")
    add(
        "--against",
        metavar="NUMBER|FILE",
        help="in place of groups: is one sample symmetric about this?",
    )


def _add_outcome(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("outcome").add_argument
    add("--outcome", required=True, metavar=_VALUES, help="a number for each row, such as age")


def _add_formula(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("model").add_argument
    add(
        "--formula",
        required=True,
        help='the terms, such as "diagnosis * age + C(site)". It is run as Python, so take it '
        "from no stranger",
    )
    add("--sequential", action="store_true", help="test each term given those before it")
    add("--test", **_SEVERAL, metavar="TERM", help="test only these terms")


def _add_test(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("graph").add_argument
    add("--graph", choices=KINDS, help="default: mst")
    add("-k", "--k", type=_whole, help="trees, neighbours or matchings (default: 5)")
    add("--weights", choices=WEIGHTS, metavar="RULE", help=f"of the edges: {', '.join(WEIGHTS)}")
    add("--algorithm", choices=ALGORITHMS, help="for mst (default: auto)")
    add("--save-graph", metavar="FILE", help="keep the graph for later runs")
    add("--load-graph", metavar="FILE", help="use a kept graph of the same observations")

    add = command.add_argument_group("test").add_argument
    add("--compare", nargs=2, metavar=("A", "B"), help="test only these two of the groups")
    add("--multiscale", action="store_true", help="look at the wide scale as well as the near")
    add("--discrete", nargs="?", const=METHODS[0], choices=METHODS, help="for many repeated rows")
    add(
        "--statistic",
        choices=dict.fromkeys([*NAMES, *GROUP_NAMES]),
        metavar="NAME",
        help=f"{', '.join(NAMES)}; for several groups {', '.join(GROUP_NAMES)} (default: weighted)",
    )
    add("--kappa", type=float, help="of the max-type statistic (default: 1)")
    add("--equalize", action="store_true", help="thin subjects whose numbers of rows differ")
    add("--sweep", action="store_true", help="test each k up to -k, with one p-value for the best")
    add("--tail", action="store_true", help="also estimate a very small p-value, by splitting")


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    plain: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    top = argparse.ArgumentParser(
        prog="gpuwedge",
        description="Do samples come from the same distribution?",
        epilog=f"examples:\n{_OF_COMPARE}{_OF_ASSOCIATE}{_OF_ANOVA}{_OF_SCREEN}{_OF_TEST}",
        **plain,
    )
    top.add_argument("--version", action="version", version=f"gpuwedge {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, purpose, examples, sections in (
        (
            "compare",
            "find whether groups differ, and where",
            _OF_COMPARE,
            [_add_groups, _add_comparison, _add_covariates, _add_study],
        ),
        (
            "associate",
            "find whether the rows depend on a number",
            _OF_ASSOCIATE,
            [_add_outcome, _add_covariates, _add_study],
        ),
        ("anova", "test each term of a formula", _OF_ANOVA, [_add_formula, _add_study]),
        ("screen", "rank many groups against one control", _OF_SCREEN, [_add_screen]),
        (
            "test",
            "run the edge-count test or one of its relatives",
            _OF_TEST,
            [_add_groups, _add_test],
        ),
    ):
        command = commands.add_parser(
            name,
            help=purpose,
            usage=f"gpuwedge {name} [INPUT ...] [options]",
            epilog=f"examples:\n{examples}",
            allow_abbrev=False,  # a later flag would break a shortened one
            **plain,
        )
        for add_flags in (_add_input, *sections):
            add_flags(command)
        _add_shared(command, is_screen=name == "screen")
        # The readers serve all commands, so each has the others' flags, unset.
        command.set_defaults(**dict.fromkeys(_READ_BY_ALL.split()))
    commands.add_parser("info", help="say which back ends work here")
    return top
