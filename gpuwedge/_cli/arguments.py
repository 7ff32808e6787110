"""The flags."""

import argparse
from decimal import Decimal, InvalidOperation

from gpuwedge._formulas.repeats import METHODS
from gpuwedge._formulas.statistics import NAMES
from gpuwedge._graphs.build import ALGORITHMS, KINDS
from gpuwedge._graphs.weights import WEIGHTS
from gpuwedge._inference.group_statistics import GROUP_NAMES
from gpuwedge._inputs.options import BACKENDS
from gpuwedge._version import __version__

_EXAMPLES = """examples:
  gpuwedge test patients/ controls/ --multiscale --mask brain.nii.gz --plot report.png
  gpuwedge test 'ds/sub-*/anat/*_T1w.nii.gz' --labels ds/participants.tsv --group diagnosis
  gpuwedge test study.h5ad --key X_pca --group condition --subjects donor --equalize
  gpuwedge test a.npy b.npy --resamples 1e7 --seed 1 --json
  gpuwedge test cells.csv --group condition --drop cell_id
  gpuwedge test screen.parquet --group drug --pairs control
  gpuwedge test --distances d.csv --labels labels.txt
"""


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


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    top = argparse.ArgumentParser(
        prog="gpuwedge",
        description="Do samples come from the same distribution?",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"gpuwedge {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="say which back ends work here")
    test = commands.add_parser(
        "test",
        help="compare two or more samples",
        usage="gpuwedge test [INPUT ...] [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a later flag would break a shortened one
    )
    switch = argparse.BooleanOptionalAction

    add = test.add_argument_group("input").add_argument
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="a file, folder or quoted pattern for each sample, or one with all",
    )
    add("--group", metavar="COLUMN", help="the column that says which sample a row is in")
    add("--labels", metavar="FILE[:SHEET]", help="a file that says so")
    add("--id", metavar="COLUMN", help="the column that names the rows, if it is not found")
    add("--compare", nargs=2, metavar=("A", "B"), help="test only these two of the groups")
    add("--distances", metavar="FILE", help="a distance matrix, in place of INPUT")
    add("--mask", metavar="FILE", help="keep only the voxels or pixels where this is not zero")
    add("--drop", action="extend", nargs="+", default=[], metavar="COLUMN", help="leave these out")
    add("--drop-incomplete", action="store_true", help="leave out rows with an empty cell")
    add("--drop-unlabelled", action="store_true", help="leave out rows that lack a label")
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
    add("--header", action=switch, help="likewise: whether the first line names the columns")
    add("--max-unpacked", metavar="SIZE", help="of a compressed file (default: 2GB or 20 times it)")

    add = test.add_argument_group("graph").add_argument
    add("--graph", choices=KINDS, help="default: mst")
    add("-k", "--k", type=_whole, help="trees, neighbours or matchings (default: 5)")
    add("--metric", help="default: euclidean; gower for mixed columns with missing values")
    add("--standardize", action="store_true", help="scale each feature by the pooled sample")
    add("--weights", choices=WEIGHTS, metavar="RULE", help=f"of the edges: {', '.join(WEIGHTS)}")
    add("--approximate", action="store_true", help="build it in near-linear time, for many rows")
    add("--algorithm", choices=ALGORITHMS, help="for mst (default: auto)")
    add("--save-graph", metavar="FILE", help="keep the graph for later runs")
    add("--load-graph", metavar="FILE", help="use a kept graph of the same observations")

    add = test.add_argument_group("test").add_argument
    add("--multiscale", action="store_true", help="look for any kind of difference, near or wide")
    add("--discrete", nargs="?", const=METHODS[0], choices=METHODS, help="for many repeated rows")
    add(
        "--pairs",
        nargs="?",
        const=True,
        metavar="NAME",
        help="test each pair, or each against NAME",
    )
    add(
        "--statistic",
        choices=dict.fromkeys([*NAMES, *GROUP_NAMES]),
        metavar="NAME",
        help=f"{', '.join(NAMES)}; for several groups {', '.join(GROUP_NAMES)} (default: weighted)",
    )
    add("--kappa", type=float, help="of the max-type statistic (default: 1)")
    add("--resamples", type=_whole, default=9999, metavar="B", help="default: 9999; 0 for none")
    add("--strata", metavar="COLUMN|FILE[:COLUMN]", help="shuffle labels only within these")
    add(
        "--subjects", metavar="COLUMN|FILE[:COLUMN]", help="move the rows of each of these together"
    )
    add("--equalize", action="store_true", help="thin subjects whose numbers of rows differ")
    add("--sweep", action="store_true", help="test each k up to -k, with one p-value for the best")
    add("--seed", type=_whole, help="makes the result reproducible")

    add = test.add_argument_group("running").add_argument
    add("--backend", choices=BACKENDS, default="auto", help="default: auto")
    add("--workers", type=_whole, metavar="N", help="CPU threads (default: all)")
    add("--working-memory", metavar="SIZE", help="for scratch arrays, such as 512MB")
    add("--progress", action=switch, help="default: a bar on long work in a terminal")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    add = test.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--plot", metavar="FILE", help="draw a page of plots: .png, .pdf or .svg")
    return top
