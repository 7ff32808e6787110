"""No module imports itself by way of others, inside its functions either."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "gpuwedge").rglob("*.py")
}


def imported_by(node):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        for alias in node.names:
            inner = f"{node.module}.{alias.name}"
            yield inner if inner in MODULES else node.module
    elif isinstance(node, ast.Constant) and node.value in MODULES.keys() - {"gpuwedge"}:
        yield node.value  # which importlib may be given
    for child in ast.iter_child_nodes(node):
        yield from imported_by(child)


def test_no_import_runs_in_a_circle():
    trees = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}
    graph = {name: set(imported_by(tree)) & MODULES.keys() - {name} for name, tree in trees.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
