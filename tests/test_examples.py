"""The `>>>` examples in the docstrings of `marc_env` and `agents` print what they show."""

import doctest
import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NEED_AN_EXAMPLE = [
    "agents.score",
    "agents.evaluate",
    "agents.train",
    "marc_env.make_scenario",
    "marc_env.MarcEnv",
    "marc_env.solve_programme",
]


def modules_with_examples():
    """Return the names of the modules that have a `>>>` line, without importing any."""
    names = []
    for package in ("marc_env", "agents"):
        for path in sorted((ROOT / package).rglob("*.py")):
            lines = path.read_text("utf-8").splitlines()
            if any(line.lstrip().startswith(">>>") for line in lines):
                parts = path.relative_to(ROOT).with_suffix("").parts
                names.append(".".join(parts).removesuffix(".__init__"))
    return names


@pytest.mark.parametrize("name", modules_with_examples())
def test_a_modules_examples_print_what_they_show(name, tmp_path, monkeypatch):
    module = importlib.import_module(name)
    docstrings = [test for test in doctest.DocTestFinder().find(module) if test.examples]
    assert docstrings, "doctest does not reach the docstrings that hold this module's examples"

    # ELLIPSIS is also the default of `pytest --doctest-modules`.
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failures = []
    for docstring in docstrings:
        folder = tmp_path / docstring.name  # so that two examples may write the same file
        folder.mkdir()
        monkeypatch.chdir(folder)
        runner.run(docstring, out=failures.append)
    assert runner.failures == 0, "".join(failures)


@pytest.mark.parametrize("name", NEED_AN_EXAMPLE)
def test_a_main_entry_point_has_an_example(name):
    docstring = inspect.getdoc(pkgutil.resolve_name(name))
    assert doctest.DocTestParser().get_examples(docstring)
