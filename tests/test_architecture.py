"""The code has the shape that CONTRIBUTING.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

from marc_env.legacy import MOVED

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


@pytest.fixture(scope="module")
def graph():
    return {name: imports(ast.parse(path.read_text("utf-8"))) for name, path in FILES.items()}


def test_no_modules_import_each_other_in_a_circle(graph):
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)


def part(name):
    if name == "marc_env.rules.objective":  # a scenario offers it, so it has a row of its own
        return name
    return ".".join(name.split(".")[:2])


def test_each_part_imports_only_from_those_above_it_on_the_page(graph):
    page, order = (ROOT / "CONTRIBUTING.md").read_text("utf-8"), []
    for row in re.findall(r"^\| (`(?:marc_env|agents)/.*?) \|", page, re.MULTILINE):
        paths = re.findall("`(.*?)`", row)
        order += [path.removesuffix(".py").strip("/").replace("/", ".") for path in paths]
    assert sorted(order) == sorted({part(name) for name in FILES if "." in name})
    for name in FILES.keys() - {"marc_env", "agents"}:
        for needed in graph[name] - {"marc_env", "agents"}:
            assert order.index(part(needed)) <= order.index(part(name)), (name, needed)


def test_the_environment_stands_alone_and_no_part_of_it_imports_the_log_importer(graph):
    for name, needed in graph.items():
        if name.startswith("marc_env.") and part(name) != "marc_env.logs":
            assert not [each for each in needed if each.startswith(("agents", "marc_env.logs"))]


def test_no_module_imports_the_launcher_which_starts_the_command(graph):
    assert not [name for name, needed in graph.items() if "marc_env.support.launcher" in needed]


def test_only_the_legacy_modules_know_of_old_releases_and_paths():
    for name, path in FILES.items():
        text = path.read_text("utf-8")
        if not part(name).endswith(".legacy"):
            assert not re.search(r"(?i)releases? \d|format 1", text), name
            assert not [old for old in MOVED if f"from {old} import" in text], name
