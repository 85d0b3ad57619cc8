"""Slow results are worked out once, and a bad cache costs nothing but time."""

import dataclasses
import os
import subprocess
import sys
import time
import types
import zipfile

import numpy as np
import pytest

from agents.scoring.comparison import baseline_scores
from agents.scoring.protocol import Protocol
from marc_env import Scenario, make_scenario
from marc_env.support import fingerprint, jit
from marc_env.theory import cache

CALLS = []


@dataclasses.dataclass
class Result:
    array: np.ndarray
    rest: dict


@cache.cached(Result, in_memory=0)
def solver(scenario, size):
    CALLS.append(size)
    return Result(scenario.mean_snr * size, {"type": (1.5, None, [np.inf, "λ"])})


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("MARC_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "WORTH_KEEPING_SECONDS", 0)
    monkeypatch.setattr(solver.__wrapped__, "__module__", "marc_env")
    CALLS.clear()
    return tmp_path / "cache"


def right(result, scenario, size):
    same = np.array_equal(result.array, scenario.mean_snr * size)
    return same and result.rest == {"type": (1.5, None, [np.inf, "λ"])}


def test_a_result_is_kept_for_its_scenario_and_arguments(home):
    traces = [Scenario(trace=np.full((5, 3), snr)) for snr in (1.0, 2.0)]
    scenarios = [Scenario(), Scenario(deadline=3), *traces]
    asked = [(scenario, size) for scenario in scenarios for size in (1, 2)]
    for scenario, size in asked * 2:
        assert right(solver(scenario, size), scenario, size)
    assert len(CALLS) == 8
    for entry in home.iterdir():
        assert all(name.endswith(".npy") for name in zipfile.ZipFile(entry).namelist())


def test_a_result_is_computed_again_after_the_code_changes(home, monkeypatch):
    solver(Scenario(), 1)
    monkeypatch.setattr(cache, "package_digest", lambda package: "edited")
    assert right(solver(Scenario(), 1), Scenario(), 1)
    assert len(CALLS) == 2


def test_results_for_a_users_channel_are_not_kept(home):
    class Own:
        def draw(self, *arguments): ...

    solver(Scenario(channel=Own()), 1)
    assert not home.exists()


def test_quick_results_are_not_kept(home, monkeypatch):
    monkeypatch.setattr(cache, "WORTH_KEEPING_SECONDS", 1e9)
    solver(Scenario(), 1)
    assert not home.exists()


def test_any_damage_costs_only_the_work(home):
    solver(Scenario(), 2)
    (other,) = home.iterdir()
    solver(Scenario(), 1)
    (entry,) = set(home.iterdir()) - {other}
    whole = entry.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(0, len(whole), 7)]
    for content in [b"", whole[:200], other.read_bytes(), *flipped]:
        entry.write_bytes(content)
        assert right(solver(Scenario(), 1), Scenario(), 1)


def test_a_damaged_entry_is_mended(home):
    solver(Scenario(), 1)
    (entry,) = home.iterdir()
    entry.write_bytes(b"")
    solver(Scenario(), 1)
    CALLS.clear()
    solver(Scenario(), 1)
    assert not CALLS


def test_a_pickle_in_the_cache_is_not_run(home, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    solver(Scenario(), 1)
    np.savez(next(home.iterdir()), text=np.array([Trap()]))
    assert right(solver(Scenario(), 1), Scenario(), 1)
    assert not (tmp_path / "sprung").exists()


def test_a_cache_that_cannot_be_written_is_passed_over(home):
    home.write_text("a file, where the folder should be")
    assert all(right(solver(Scenario(), 1), Scenario(), 1) for _ in range(2))
    assert len(CALLS) == 2


def test_the_oldest_entries_make_room_and_other_files_stay(home, monkeypatch):
    solver(Scenario(), 1)
    (first,) = home.iterdir()
    os.utime(first, (0, 0))
    (home / "mine.npz").write_bytes(bytes(10_000))
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 1.5 * first.stat().st_size)
    solver(Scenario(), 2)
    assert not first.exists()
    assert len(list(home.iterdir())) == 2


def test_two_processes_share_a_cache(home):
    code = (
        "import numpy as np; from marc_env import Scenario; from marc_env.theory import cache\n"
        "cache.WORTH_KEEPING_SECONDS = 0; cache.package_digest = str\n"
        "def solver(scenario, size): return np.arange(size * 1000)\n"
        "solver.__module__ = 'marc_env'; solver = cache.cached(in_memory=0)(solver)\n"
        "print(sum(int(solver(Scenario(), size // 2)[-1]) for size in range(2, 200)))"
    )
    both = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in "ab"]
    assert [int(each.communicate()[0]) for each in both] == [99 * 100 * 1000 - 198] * 2
    assert len(list(home.iterdir())) == 99


@pytest.mark.parametrize("name", ["SlowFading-v0", "Traffic-v0"])
@pytest.mark.usefixtures("rough")
def test_a_second_table_plays_no_agent_again(home, monkeypatch, name):
    cell = make_scenario(name)
    protocol = Protocol(3, 7)
    first = baseline_scores.evaluate_baselines(protocol.setting(cell))
    baseline_scores._evaluate_plain.cache_clear()
    monkeypatch.setattr(Protocol, "play", None)
    again = baseline_scores.evaluate_baselines(protocol.setting(cell))
    assert again is not first
    assert again == first
    assert again.bound == first.bound


def test_a_process_that_outlives_an_edit_leaves_the_folder_alone(home, tmp_path, monkeypatch):
    source = tmp_path / "package" / "__init__.py"
    source.parent.mkdir()
    source.write_text("old")
    monkeypatch.setitem(sys.modules, "package", types.SimpleNamespace(__file__=str(source)))
    monkeypatch.setattr(solver.__wrapped__, "__module__", "package")
    monkeypatch.setattr(cache, "package_digest", fingerprint.package_digest)
    monkeypatch.setattr(fingerprint, "_IMPORTED_AT", time.time() + 60)
    solver(Scenario(), 1)
    solver(Scenario(), 1)
    assert len(CALLS) == 1
    source.write_text("new")
    os.utime(source, (time.time() + 120,) * 2)
    solver(Scenario(), 1)
    solver(Scenario(), 1)
    assert len(CALLS) == 3
    assert len(list(home.iterdir())) == 1


def test_a_kernel_is_cached_under_the_code_and_constants_that_it_runs(monkeypatch):
    monkeypatch.setattr("numba.njit", lambda **options: lambda loop: lambda: loop.__qualname__)

    def cached_as(rule):
        namespace = {"__name__": "marc_env.rules"}
        exec(f"{rule}\ndef loop(): return rule()", namespace)
        return jit.kernel(namespace["loop"])()

    rules = [f"K = {k}\ndef rule(): return K {sign} 1" for k in (1, 2) for sign in "+-"]
    assert len({cached_as(rule) for rule in rules * 2}) == 4


def test_the_folder_may_be_given_from_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("MARC_CACHE_DIR", "~/x")
    assert cache.folder() == tmp_path / "x"
