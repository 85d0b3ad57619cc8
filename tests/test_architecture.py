"""The code has the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("marc_env", "agents")
    for path in (ROOT / package).rglob("*.py")
}


def imports(node):
    """Ours, at any depth of a file, except those that only a type checker reads."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.ImportFrom):
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in FILES else node.module for name in names} & FILES.keys()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names} & FILES.keys()
    return set().union(*map(imports, ast.iter_child_nodes(node)))


GRAPH = {name: imports(ast.parse(path.read_text("utf-8"))) for name, path in FILES.items()}


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) == set(FILES)


def test_no_folders_do_and_the_environment_stands_alone():
    def part(name):
        return ".".join(name.split(".")[:2])

    parts = defaultdict(set)
    for name, needed in GRAPH.items():
        parts[part(name)] |= set(map(part, needed)) - {part(name)}
    assert set(graphlib.TopologicalSorter(parts).static_order()) == set(parts)
    assert not [n for n in parts if n.startswith("marc_env") and "agents" in " ".join(parts[n])]


def test_the_page_names_every_part_and_no_other():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    named = {name.rstrip("/") for row in rows for name in re.findall("`(.*?)`", row)}
    assert named == {name.split(".")[1] for name in FILES if "." in name}
