"""What release 0.3 stored restarts if the user's code is unchanged, whatever that code holds."""

import importlib
import json
import shutil
import sys
from pathlib import Path

import pytest
from fixtures import record

import agents
from agents.experiments.agent_arguments import as_entrants
from agents.experiments.jobs import RECORD, Job
from agents.experiments.manifest import notes_on_reuse, record_settings
from agents.learned.run_folder import RunFolder
from agents.legacy.fingerprints import OldWalk
from agents.support.records import library_versions
from agents.support.storage import write_json
from marc_env import InputError, InputWarning, make_scenario

STORED = Path(__file__).parents[1] / "fixtures" / "v1-0.3-code"
VERSIONS = json.loads((STORED / "stopped/lazy/config.json").read_text())["versions"]
PROTOCOL = agents.Protocol(2, 10)


def needs_recorded(*libraries):
    """Skip a test under other minor versions, whose code and objects have other digests."""
    now = library_versions()
    differs = any(now[name].split(".")[:2] != VERSIONS[name].split(".")[:2] for name in libraries)
    return pytest.mark.skipif(differs, reason="the digests are of other versions")


pytestmark = needs_recorded("python", "numpy")


@pytest.fixture
def held(tmp_path, monkeypatch):
    """The user's module, in a copy of the stored folder, which is the current one."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored"))
    monkeypatch.syspath_prepend(Path.cwd())
    yield importlib.import_module("held")
    del sys.modules["held"]
    sys.modules.pop("held_lazily", None)


def restart(held, name, agent=None):
    """Check one agent's settings against the benchmark's, and return the notes for its table."""
    (entrant,) = as_entrants({name: agent or held.entrants()[name]})
    job = Job("SmallBuffer-v0", make_scenario("SmallBuffer-v0"), PROTOCOL, entrant)
    return notes_on_reuse(Path("benchmark"), record_settings(Path("benchmark"), [job]))


def edit(file):
    Path(file).write_text(Path(file).read_text() + "# edited\n")


@pytest.mark.usefixtures("no_figure_files")
def test_a_benchmark_restarts_and_keeps_its_results(held):
    results = {path: path.read_bytes() for path in Path("benchmark/cells").rglob("*.json")}
    with pytest.warns(InputWarning, match="/ env: .* partial check"):
        summary = agents.run_benchmark(
            "SmallBuffer-v0", held.entrants(), "benchmark", protocol=PROTOCOL, jobs=1
        )
    assert {row["agent"] for row in summary["rows"]} >= held.entrants().keys()
    assert {path: path.read_bytes() for path in Path("benchmark/cells").rglob("*.json")} == results


@needs_recorded("torch", "stable-baselines3", "gymnasium")
@pytest.mark.parametrize("expression", record.HELD_VALUES)
def test_the_old_digest_of_a_value_is_worked_out_again(held, expression):
    stored = json.loads(Path("digests.json").read_text())[expression]
    assert OldWalk().fingerprint(record.held_value(expression)).digest == stored


@pytest.mark.parametrize(
    ("name", "digest"), [("MaxLinkPolicy", "9c2087eaf398d114"), ("Clock", "e5475817d1a46a18")]
)
def test_a_class_whose_module_was_renamed_has_the_digest_that_release_0_3_gave(name, digest):
    assert OldWalk().fingerprint(getattr(agents, name)).digest == digest


@pytest.mark.parametrize("name", ["global", "closure", "object", "subclass"])
def test_a_changed_scenario_is_refused(held, name):
    held.CELL = held.CELL.replace(snr_db=3)
    with pytest.raises(InputError, match=r"\((code|object) was"):
        restart(held, name)


def test_a_changed_module_that_is_imported_lazily_is_refused(held):
    edit("held_lazily.py")
    with pytest.raises(InputError, match="code was"):
        restart(held, "lazy")


def test_only_the_first_restart_imports(held):
    restart(held, "lazy")
    del sys.modules["held_lazily"]
    assert restart(held, "lazy") == []
    assert "held_lazily" not in sys.modules


def test_a_new_record_that_differs_causes_no_import(held):
    restart(held, "new", held.Mine(held.CELL, 1))
    write_json(Path("benchmark/cells/SmallBuffer-v0/new", RECORD), {})
    with pytest.raises(InputError, match="object was"):
        restart(held, "new", held.Mine(held.CELL, held.lazy))
    assert "held_lazily" not in sys.modules


@pytest.mark.filterwarnings("ignore:.*partial check")
def test_the_note_on_a_partial_check_stays(held):
    (note,) = restart(held, "env")
    assert restart(held, "env") == [note]


def test_a_changed_file_does_not_vouch_for_an_environment(held):
    edit("held.py")
    with pytest.raises(InputError, match="source was"):
        restart(held, "env")


def test_a_closure_that_cannot_be_checked_is_refused(held):
    with pytest.warns(InputWarning, match="cannot tell"), pytest.raises(InputError):
        restart(held, "closure", held.closing_over(held.ENV))


@pytest.mark.usefixtures("rough", "few_points")
def test_a_run_whose_wrapper_imports_lazily_resumes(held):
    assert agents.resume("stopped/lazy")["throughput"]["learned"] > 0


def test_only_the_first_check_of_a_run_imports(held):
    run = RunFolder("stopped/lazy")
    run.require_same(held.CELL)
    del sys.modules["held_lazily"]
    run.require_same(held.CELL)
    assert "held_lazily" not in sys.modules


def test_a_run_whose_wrapper_imports_a_changed_module_is_refused(held):
    edit("held_lazily.py")
    with pytest.raises(InputError, match="wrapper_code was"):
        agents.resume("stopped/lazy")
