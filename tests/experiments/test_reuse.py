"""No result is reused after the user's code or its values have changed."""

import functools
import importlib
import json
import subprocess
import sys
import threading
import types

import numpy as np
import pytest

import agents
from agents import legacy
from agents.experiments import cluster
from agents.experiments.agent_arguments import Analytic, OwnLearner, Plugin
from agents.experiments.benchmark import run_benchmark
from agents.experiments.executors import pack
from agents.experiments.jobs import RECORD, Job, slug
from agents.experiments.manifest import MANIFEST, record_settings
from agents.scoring.comparison.baseline_scores import evaluate_baselines
from agents.support.records import describe, differences, outline
from agents.support.storage import write_json
from marc_env import InputError, InputWarning, Scenario, solve_lambda, solve_programme
from marc_env.support.fingerprint import fingerprint

QUICK = agents.Protocol(2, 10)
TINY = {"gains_db": [-3, -9, 0], "buffer_size": 2}
FILES = {
    "my_values": "ACTION = 0\nGAIN = 1.0\ndef action(): return ACTION\n",
    "my_code": """
import threading
import numpy as np

LOCK, RNG, WORDS = threading.Lock(), np.random.default_rng(), {"a", "b", "c", "d"}

class Agent:
    def __init__(self, scenario):
        import my_values
        self.action = my_values.action() + 0 * len(WORDS) * RNG.integers(2)
    def predict(self, obs): return np.full(len(obs), self.action)

class Channel:
    independent = True
    def draw(self, rng, mean_snr, slots, envs, state):
        from my_values import GAIN
        return GAIN * mean_snr * rng.exponential(size=(slots, envs, len(mean_snr))), None, None
""",
}


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """The user's two modules, the first of which imports the second inside its functions."""
    for name, text in FILES.items():
        (tmp_path / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("my_code"), importlib.import_module("my_values")
    for name in FILES:
        del sys.modules[name]


class Scaled:
    independent = True
    gain = 1.0
    samples = 0

    def draw(self, rng, mean_snr, slots, envs, state):
        self.samples += slots * envs >= 2**18
        return self.gain * mean_snr * rng.exponential(size=(slots, envs, len(mean_snr))), None, None


@pytest.mark.parametrize("by_name", [True, False])
def test_solvers_see_a_channel_as_it_is_now(mine, by_name):
    channel = "my_code:Channel" if by_name else Scaled()
    cell = Scenario(channel=channel, **TINY)
    solve_lambda(cell)
    solve_programme(cell, 5)
    mine[1].GAIN = 10.0
    if not by_name:
        channel.gain = 10.0
    louder = Scenario(snr_db=20, **TINY)
    assert solve_programme(cell, 5).value == pytest.approx(solve_programme(louder, 5).value, 0.01)
    assert solve_lambda(cell).throughput == pytest.approx(solve_lambda(louder).throughput, 0.01)
    assert cell == cell.replace() != cell.pinned()


def test_one_table_samples_a_channel_once():
    channel = Scaled()
    evaluate_baselines(QUICK.setting(Scenario(channel=channel, **TINY)))
    assert channel.samples == 1


def test_a_channel_object_is_shown_as_its_class():
    assert outline(Scenario(channel=Scaled()))["channel"] == "<Scaled object>"


def test_a_channel_object_is_not_stored(tmp_path):
    cell = Scenario(channel=Scaled())
    with pytest.raises(InputError, match="module:factory"):
        run_benchmark({"a": cell}, [], tmp_path / "out")
    with pytest.raises(InputError, match="module:factory"):
        agents.train(cell, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_run_notices_what_its_channel_imports(mine):
    before = describe(Scenario(channel="my_code:Channel"))
    mine[1].GAIN = 2.0
    after = describe(Scenario(channel="my_code:Channel"))
    assert [change.split()[0] for change in differences(before, after)] == ["channel_code"]
    del before["channel_code"]  # as earlier releases stored it
    assert not differences(legacy.scenario(before, after), after)


class Priced:
    def __init__(self, lam):
        self.lam, self.lock = lam, threading.Lock()

    def __call__(self, scenario):
        return agents.LambdaPolicy(scenario, self.lam)


def closure(lam):
    return lambda scenario: agents.LambdaPolicy(scenario, lam)


def in_a_notebook(text):
    namespace = {"__name__": "__main__"}
    exec(text, namespace)
    return namespace["make"]


def with_tensor(lam):
    import torch

    return closure(torch.tensor([lam]))


@pytest.mark.parametrize(
    "make",
    [
        closure,
        Priced,
        with_tensor,
        lambda lam: Priced(lam).__call__,
        lambda lam: lambda scenario, price=lam: price,
        lambda lam: functools.partial(closure, np.insert(np.zeros(5000), 2500, lam)),
        lambda lam: functools.cache(closure(lam)),
        lambda lam: closure(types.SimpleNamespace(prices={"relay": [lam]})),
        lambda lam: in_a_notebook(f"def make(scenario): return {lam}"),
        lambda lam: in_a_notebook(f"LAM = {lam}\ndef f(): return LAM\nmake = lambda s: f()"),
        lambda lam: in_a_notebook(f"class A:\n  x = property(lambda _: {lam})\nclass make(A): ..."),
    ],
)
def test_a_restart_takes_the_same_agent_and_refuses_a_changed_one(make, tmp_path):
    def start(lam):
        (cell,) = record_settings(tmp_path, [Job("a", Scenario(), QUICK, Plugin("b", make(lam)))])
        write_json(tmp_path / cell.folder / RECORD, {})

    start(-0.95)
    start(-0.95)
    with pytest.raises(InputError, match="code was"):
        start(-0.5)


def test_a_fingerprint_is_the_same_in_a_new_process(mine, tmp_path):
    mine[0].Agent(None)
    code = "import my_code, marc_env.support.fingerprint as f"
    code += "; print(f.fingerprint(my_code.Agent).digest)"
    code = f"import sys; sys.path.append({str(tmp_path)!r}); {code}"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == fingerprint(mine[0].Agent).digest


def test_an_old_record_does_not_vouch_for_a_closure(tmp_path):
    cell = Job("a", Scenario(), QUICK, Plugin("b", closure(-0.5)))
    old = cell.settings() | {"agent": {"source": cell.entrant.source}}
    write_json(tmp_path / MANIFEST, {"cells": {"cells/a/b": old}})
    write_json(tmp_path / cell.folder / RECORD, {})
    with pytest.raises(InputError, match="code was None"):
        record_settings(tmp_path, [cell])


def test_a_dask_workers_jobs_run_the_code_that_was_fingerprinted(mine, tmp_path):
    code, values = mine
    cell = Scenario(**TINY)

    def job(benchmark):
        packed, _ = pack(Job("a", cell, QUICK, Plugin("b", code.Agent)))
        files = cluster._run_remotely(benchmark, packed)
        if isinstance(files, str):
            return files
        return json.loads(files[RECORD])["evaluation"]["episode_throughput"]

    def played(action):
        agent = types.SimpleNamespace(predict=lambda obs: np.full(len(obs), action))
        return list(QUICK.play(agent, cell).episode_throughput)

    assert played(0) != played(1)
    try:
        values.ACTION = 1
        assert job("first") == played(1)
        values.action = lambda: 2
        assert "my_values.action is not what" in job("first")
        (tmp_path / "my_values.py").write_text("def action(): return 0")
        with pytest.warns(InputWarning, match="edited after it was imported"):
            assert job("second") == played(0)
    finally:
        cluster._child_for("none").close()


def learn_into_a_subfolder(run):
    (run.folder / "weights").mkdir()
    (run.folder / "weights/last.txt").write_text("saved")
    return types.SimpleNamespace(predict=lambda obs: np.zeros(len(obs), int))


@pytest.mark.usefixtures("rough")
def test_a_learners_subfolder_comes_back_from_a_dask_worker(tmp_path, monkeypatch):
    job = Job("a", Scenario(), QUICK, OwnLearner("b", learn_into_a_subfolder, 8), seed=0)
    child = types.SimpleNamespace(run_packed=lambda packed, bulk, folder: job.run(folder))
    monkeypatch.setattr(cluster, "_child_for", lambda _: child)
    cluster._store(cluster._run_remotely("benchmark", b""), tmp_path / "job")
    assert (tmp_path / "job/weights/last.txt").read_text() == "saved"
    assert (tmp_path / "job" / RECORD).is_file()


def test_folders_suit_every_file_system():
    names = ["Paper-v0", "paper-v0", "PAPER-v0", "Own-v1", "OWn-v1", "aux", "AUX", "con.", "com1"]
    folders = [slug(name).lower() for name in names]
    assert len(set(folders)) == len(names)
    assert slug("Paper-v0") == "Paper-v0"
    assert not {folder.partition(".")[0] for folder in folders} & {"aux", "con", "com1"}


def test_a_folder_with_an_old_name_is_found(tmp_path):
    cell = Job("Own-v1", Scenario(), QUICK, Analytic("aux", "myopic"))
    write_json(tmp_path / MANIFEST, {"cells": {"cells/Own-v1/aux": cell.settings()}})
    assert record_settings(tmp_path, [cell])[0].folder.as_posix() == "cells/Own-v1/aux"
