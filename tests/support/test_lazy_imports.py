"""A fingerprint watches the modules that a function imports, and runs none of them."""

import importlib
import operator
import sys

import pytest

import agents
from agents.experiments.agent_arguments import Plugin
from agents.experiments.executors import _attempt, pack
from agents.experiments.jobs import Job
from marc_env import InputWarning, Scenario
from marc_env.support.fingerprint import fingerprint

MARK = "open(__file__ + '.ran', 'w').close()\n"
VALUES = """
import dataclasses, enum, functools
import numpy as np
from . import deep

GAIN, PRICES, TABLE, REGISTRY = 1.0, [1], np.arange(3), {}
PRICE = -0.5
LIMITS = {"relay": [2]}
FILLED = {}
FILLED["a"] = 1
TWICE = 1
TWICE += 1

class Plain:
    level = 3
    def method(self, by=2): return by

class Kind(enum.Enum):
    A = 1

@dataclasses.dataclass(slots=True)
class Settings:
    rate: float = 0.1

@functools.cache
def cached(): return 1

def action(): return 0
"""
FILES = {
    "lazy_pack/__init__.py": MARK,
    "lazy_pack/values.py": MARK + VALUES,
    "lazy_pack/deep.py": MARK + "def later():\n    import lazy_pack.bare.leaf\n",
    "lazy_pack/bare/leaf.py": MARK,
    "lazy_pack/unused.py": MARK,
}
IMPORTS = [
    "import lazy_pack.values",
    "from lazy_pack import values",
    "from lazy_pack.values import PRICE",
    "import importlib; importlib.import_module('lazy_pack.values')",
    "__import__('lazy_pack.values')",
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for name in [name for name in sys.modules if name.startswith("lazy_pack")]:
        del sys.modules[name]


def factory(statement=IMPORTS[0]):
    """An agent's factory, with an import in a branch that is never taken."""
    namespace = {"__name__": "__main__", "Policy": agents.LambdaPolicy}
    exec(f"def make(cell):\n  if cell is None: {statement}\n  return Policy(cell, -0.5)", namespace)
    return namespace["make"]


def values():
    return importlib.import_module("lazy_pack.values")


def packed_job():
    return pack(Job("a", Scenario(), agents.Protocol(2, 5), Plugin("b", factory())))


@pytest.mark.parametrize("statement", IMPORTS)
def test_a_fingerprint_runs_no_file(folder, statement):
    assert "lazy_pack.values" in fingerprint(factory(statement)).files
    assert not list(folder.rglob("*.ran"))


def test_a_job_runs_no_file_that_its_agent_does_not_import(folder):
    assert _attempt(*packed_job(), folder / "job") is None
    assert not list(folder.rglob("*.ran"))


def test_a_job_refuses_a_file_that_was_edited_since_the_start(folder):
    job = packed_job()
    (folder / "lazy_pack/values.py").write_text("PRICE = 0")
    assert "not the file that the benchmark started with" in _attempt(*job, folder / "job")


@pytest.mark.parametrize("file", FILES)
def test_an_edit_counts_in_every_file_that_the_import_can_reach(folder, file):
    before = fingerprint(factory())
    (folder / file).write_text("no longer Python")
    assert (fingerprint(factory()) != before) == (file != "lazy_pack/unused.py")


@pytest.mark.parametrize("statement", IMPORTS)
def test_importing_the_module_changes_no_fingerprint(folder, statement):
    before = fingerprint(factory(statement))
    values()
    assert fingerprint(factory(statement)) == before


@pytest.mark.parametrize(
    "change",
    ["m.PRICE = 0", "m.LIMITS['relay'].append(1)", "m.Plain.level = 4", "m.action = lambda: 1"],
)
def test_a_constant_or_function_that_is_set_at_run_time_counts(folder, change):
    before = fingerprint(factory())
    exec(change, {"m": values()})
    assert fingerprint(factory()) != before


def test_a_computed_value_that_changes_between_two_calls_counts(folder):
    values()
    before = fingerprint(factory())
    values().TABLE[0] = 7
    assert fingerprint(factory()) != before


@pytest.mark.parametrize("name", ["values", "values.TABLE", "values.action"])
def test_a_script_that_may_have_set_a_computed_value_is_warned(folder, name):
    _held = operator.attrgetter(name)(sys.modules[values().__package__])
    with pytest.warns(InputWarning, match="import lazy_pack.values at the top"):
        fingerprint(factory())
