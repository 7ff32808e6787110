"""One known study, written in random layouts. No layout may give a wrong answer in silence."""

import io
import json
import tempfile
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuwedge as gw
from gpuwedge._cli import main
from tests.conftest import need

pd = need("pandas")

N = 24
RNG = np.random.default_rng(7)
GROUP = RNG.permutation(["ill"] * 10 + ["well"] * 14)
DATA = (RNG.normal(size=(N, 3)) + 1.5 * (GROUP == "ill")[:, None]).round(5)
FEATURES = ["a", "b", "c"]
TRUTH = gw.k_sample_test(DATA, GROUP, n_resamples=0).statistic

IDS = {
    "text": [f"p{chr(97 + i)}x" for i in range(N)],
    "counting": [str(i + 1) for i in range(N)],
    "integers": [str(100307 + 37 * i) for i in range(N)],
    "zeros": [f"{3 * i + 2:04}" for i in range(N)],
    "decimals": [f"1.{i + 1}" for i in range(N)],  # 1.1 and 1.10 are two people
    "paddings": [f"{i // 2 + 1:0{3 + i % 2}}" for i in range(N)],  # and so are 001 and 0001
    "cases": [f"{'aA'[i % 2]}{i // 2}" for i in range(N)],
    "qiita": [f"10317.{i + 1:06}" for i in range(N)],
    "exponents": [f"{i % 6 + 1}E{i // 6}" for i in range(N)],
    "long": [str(123456789012345600 + i) for i in range(N)],
    "bids": [f"sub-{i + 1:02}" for i in range(N)],
    "dates": [f"2024-03-{i + 1:02}" for i in range(N)],
    "two columns": [f"m{i // 2}" for i in range(N)],
    "two numbers": [str(501 + i // 2) for i in range(N)],
}
SESSIONS = {"two columns": ["pre", "post"] * (N // 2), "two numbers": ["1", "2"] * (N // 2)}
HEADINGS = ["id", "participant_id", "SUB_ID", "code", "Measure:volume", "who"]
CHANGES = {
    "none": lambda ids: ids,
    "prefix": lambda ids: [f"sub-{name}" for name in ids],
    "float": lambda ids: [f"{name}.0" for name in ids],
    "changed": lambda ids: [*ids[:9], "77777", *ids[10:]],
    "missing": lambda ids: [*ids[:9], None, *ids[10:]],
    "twice": lambda ids: ids,  # one line of the file is repeated
    "capitals": lambda ids: [name.upper() for name in ids],
    "other": lambda ids: [f"q{at}z" for at in range(N)],
}


@dataclass
class Side:
    """How one of the two files is laid out."""

    heading: str
    column: int
    order: list
    suffix: str
    typed: bool
    numbered: int | None
    """Where the labels have a column that only counts their lines."""


def sides(suffixes):
    orders = st.one_of(st.just(list(range(N))), st.permutations(range(N)))
    kinds = st.sampled_from(HEADINGS), st.integers(0, 3), orders, st.sampled_from(suffixes)
    return st.builds(Side, *kinds, st.booleans(), st.sampled_from([None, 0, 2]))


def table(side, kind, ids, columns):
    frame = pd.DataFrame(columns)
    if kind in SESSIONS:
        frame["session"] = SESSIONS[kind]
    frame.insert(min(side.column, frame.shape[1]), side.heading, ids)
    frame = frame.iloc[side.order].dropna().reset_index(drop=True)
    if side.typed and ids == IDS[kind]:  # as a library would hold them
        if kind in ("counting", "integers", "two numbers") or (kind, side.suffix) == (
            "long",
            ".parquet",
        ):
            frame[side.heading] = frame[side.heading].astype(np.int64)
        elif kind == "dates":
            frame[side.heading] = pd.to_datetime(frame[side.heading])
    return frame


def write(frame, path):
    if path.endswith(".parquet"):
        frame.to_parquet(path)
    elif path.endswith(".xlsx"):
        frame.to_excel(path, index=False)
    else:
        frame.to_csv(path, index=False, sep="\t" if path.endswith(".tsv") else ",")
    return path


def by_command(*arguments):
    """Return the statistic, or None after a refusal; and whether there was a warning."""
    out, err = io.StringIO(), io.StringIO()
    flags = "--group", "dx", "--statistic", "within", "--resamples", "0", "--json"
    with redirect_stdout(out), redirect_stderr(err):
        status = main(["test", *arguments, *flags])
    found = None if status else json.loads(out.getvalue())["tests"]["weighted"]["statistic"]
    return found, "warning:" in err.getvalue()


def by_python(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = run().statistic
        except (ValueError, TypeError):
            found = None
    return found, any(issubclass(warning.category, gw.InputWarning) for warning in caught)


def check(outcome, names_agree):
    found, warned = outcome
    if names_agree or not (found is None or warned):
        assert found == pytest.approx(TRUTH)


def labels_of(side, kind, change):
    labels = table(side, kind, CHANGES[change](IDS[kind]), {"dx": GROUP})
    if change == "twice":
        labels = pd.concat([labels, labels[3:4]], ignore_index=True)
    if side.numbered is not None and kind != "counting":  # or nothing tells the two apart
        labels.insert(side.numbered, "line", range(1, len(labels) + 1))
    return labels


KINDS = st.sampled_from(list(IDS))
CHANGED = st.sampled_from(["none", "none", *CHANGES])
FORMATS = [".csv", ".tsv", ".parquet", ".xlsx"]


@settings(max_examples=80)
@given(KINDS, sides(FORMATS), sides(FORMATS), CHANGED, st.booleans())
@pytest.mark.slow
def test_a_table_and_its_labels(kind, data_side, label_side, change, one_heading):
    if one_heading:
        label_side.heading = data_side.heading
    data = table(data_side, kind, IDS[kind], dict(zip(FEATURES, DATA.T, strict=True)))
    labels, agree = labels_of(label_side, kind, change), change == "none"
    keys = [data_side.heading, *(["session"] if kind in SESSIONS else [])]
    values_last = labels[[*labels.columns.drop("dx"), "dx"]]
    indexed = labels.set_index(list(labels.columns.drop("dx")))["dx"]
    for container in (values_last, indexed):
        for rows in (data, data.set_index(keys)):
            outcome = by_python(lambda: gw.k_sample_test(rows, container, n_resamples=0))  # noqa: B023
            check(outcome, agree)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        paths = write(data, f"t{data_side.suffix}"), write(labels, f"l{label_side.suffix}")
        check(by_command(paths[0], "--labels", paths[1]), agree)

        def read_and_test():
            read = gw.io.read(paths[0], id=keys)
            groups = gw.io.read_labels(paths[1], N, names=read.names, column="dx")
            return gw.k_sample_test(read, groups, n_resamples=0)

        check(by_python(read_and_test), agree)


@pytest.mark.parametrize("form", ["both names", "header", "first column", "folder", "pattern"])
@pytest.mark.parametrize("kind", [kind for kind in IDS if kind not in SESSIONS])
@settings(max_examples=2)
@given(order=st.permutations(range(N)), label_side=sides([".csv", ".parquet"]))
@pytest.mark.slow
def test_distances_or_files_and_their_labels(kind, form, order, label_side):
    ids = [IDS[kind][at] for at in order]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        if form in ("folder", "pattern"):
            for name, row in zip(ids, DATA[order], strict=True):
                path = Path(f"ds/{name}.npy" if form == "folder" else f"ds/{name}/scan.npy")
                path.parent.mkdir(parents=True, exist_ok=True)
                np.save(path, row)
            source = ["ds" if form == "folder" else "ds/*/scan.npy"]
        else:
            distances = pd.DataFrame(gw.pairwise_distances(DATA[order]), ids, ids)
            distances.to_csv("d.csv", header=form != "first column", index=form != "header")
            source = ["--distances", "d.csv"]
        for change in CHANGES:
            labels = write(labels_of(label_side, kind, change), f"l{label_side.suffix}")
            check(by_command(*source, "--labels", labels), change == "none")
