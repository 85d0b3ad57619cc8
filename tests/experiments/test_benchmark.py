import contextlib
import csv
import json
import logging
import os
import shutil
import subprocess
import sys
import time
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from agents import TrainSettings
from agents.analytic.catalogue import standard_agents
from agents.experiments.agent_arguments import parse_entrants, parse_learner
from agents.experiments.benchmark import run_benchmark
from agents.experiments.cluster import DaskExecutor
from agents.experiments.executors import usable_cores
from agents.experiments.jobs import Job, slug
from agents.learned.run_folder import RunFolder
from agents.scoring.protocol import Protocol
from agents.support.records import describe, differences, from_description
from marc_env import InputError, make_scenario

HOSTILE = '=cmd|"/c calc"!A1 <script>alert(1)</script> \\input{/etc/passwd} $x_1$ & 50% ../..'
PLUGINS = """
import os
import numpy as np

class First:
    def __init__(self, scenario): pass
    def predict(self, obs): return np.zeros(len(obs), int), None

class Flat:
    def draw(self, rng, mean_snr, slots, envs, state):
        return rng.random((slots, envs, len(mean_snr))), None, None

def learn(scenario, seed, steps, report):
    class Constant:
        action = np.random.randint(len(scenario.actions))  # which the benchmark has seeded
        def predict(self, obs): return np.full(len(obs), self.action)
    report(Constant(), 1)
    return Constant()

def raises(scenario): raise RuntimeError("no <b>luck</b>")
def dies(scenario): os._exit(7)
"""
SCENARIOS = {"small": make_scenario("SmallBuffer-v0"), "slow": make_scenario("SlowFading-v0")}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmark")
    (folder / "my_plugins.py").write_text(PLUGINS)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield folder


def run(out, more=(), steps=8192, **keywords):
    specs = ["scorer", f"{HOSTILE}=my_plugins:First", "mml", "lambda", *more]
    entrants = parse_entrants(specs, TrainSettings(steps=steps))
    entrants.insert(2, parse_learner("own=my_plugins:learn"))
    keywords = {"seeds": [0, 1], "protocol": Protocol(6, 15), "jobs": 2} | keywords
    return run_benchmark(SCENARIOS, entrants, out, **keywords)


def modification_times(home):
    return {path: path.stat().st_mtime_ns for path in home.glob("local/cells/**/*.*")}


def scores(summary):
    timed = ("training_seconds", "seconds_to", "seconds_to_by_seed", "curves")
    return [{k: v for k, v in row.items() if k not in timed} for row in summary["rows"]]


@pytest.fixture(scope="module")
def local(home):
    return run(home / "local", ["my_plugins:raises", "my_plugins:dies"])


def test_failing_cells_are_listed_with_their_errors(local, home):
    errors = {failure["cell"]: failure["error"] for failure in local["failures"]}
    assert len(errors) == 4
    assert len(list((home / "local/failures").iterdir())) == 4
    assert "exit code 7" in errors["slow / my_plugins:dies"]
    assert "no <b>luck</b>" in errors["small / my_plugins:raises"]


def test_failing_cells_cost_no_other(local):
    agents = [row["agent"] for row in local["rows"] if row["scenario"] == "small"]
    assert agents == ["scorer", HOSTILE, "own", "mml", *standard_agents(SCENARIOS["small"])]


def test_rows_agree_with_the_runs(local, home):
    results = [
        json.loads(p.read_text())
        for p in sorted(home.glob("local/cells/small/scorer/*/result.json"))
    ]
    shares = [result["share_of_optimum"]["learned"] for result in results]
    row = local["rows"][0]
    assert row["share_by_seed"] == shares
    assert row["share_of_yardstick"] == pytest.approx(sum(shares) / 2)
    assert results[0]["episode_throughput"]["lambda"] == results[1]["episode_throughput"]["lambda"]


def test_without_an_optimum_shares_are_of_the_best_baseline_and_the_hindsight_bound(local):
    slow = [row for row in local["rows"] if row["scenario"] == "slow"]
    assert {row["yardstick"] for row in slow} == {"best analytic policy"}
    shares = {row["agent"]: row["share_of_hindsight"] for row in slow}
    assert shares.pop("mml") is None
    assert "optimal" not in shares
    assert max(shares.values()) <= 1


def test_a_hostile_name_stays_text_in_html(local, home):
    tags = set()
    sources = []
    texts = []

    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            sources.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            texts.append(data)

    Page().feed((home / "local/report.html").read_text())
    assert HOSTILE in texts
    assert not tags & {"script", "b"}
    assert "img" in tags
    assert all(source.startswith(("data:", "#")) for source in sources)


def test_a_hostile_name_stays_text_in_csv(local, home):
    rows = csv.DictReader((home / "local/results.csv").read_text().splitlines())
    assert "'" + HOSTILE in [row["agent"] for row in rows]


def test_a_hostile_name_stays_text_in_latex(local, home):
    latex = (home / "local/results.tex").read_text()
    assert r"\textbackslash{}input\{/etc/passwd\} \$x\_1\$ \& 50\%" in latex
    assert latex.isascii()


def test_a_hostile_name_stays_text_in_markdown(local, home):
    assert r'=cmd\|"/c calc"!A1 &lt;script&gt;' in (home / "local/results.md").read_text()


def test_a_hostile_name_gets_a_folder_inside_the_benchmark(local, home):
    assert (home / "local/cells/small" / slug(HOSTILE) / "cell.json").exists()


def test_similar_names_get_different_folders():
    names = ("a/b", "a b", "a-b", "A-b", "..", "_yardstick")
    assert len({slug(name).lower() for name in names}) == 6


@pytest.mark.usefixtures("no_figure_files")
def test_a_restart_skips_finished_cells(local, home):
    before = modification_times(home)
    assert run(home / "local")["rows"] == local["rows"]
    assert modification_times(home) == before


@pytest.mark.usefixtures("no_figure_files")
def test_a_restart_with_fewer_jobs_says_how_many_are_left_out(local, home):
    before = modification_times(home)
    assert "left out: 4." in run(home / "local", seeds=[0])["notes"][-1]
    assert modification_times(home) == before


@pytest.mark.parametrize(
    ("folder", "changes", "message"),
    [
        ("local", {"steps": 20_000, "seeds": [5]}, "steps was 8192, is now 20000"),
        ("local", {"protocol": Protocol(7, 15)}, "episodes was 6, is now 7"),
        (".", {}, "holds no benchmark"),
    ],
)
def test_a_restart_refuses_other_settings_or_another_folder(local, home, folder, changes, message):
    before = modification_times(home)
    with pytest.raises(InputError, match=message):
        run(home / folder, **changes)
    assert modification_times(home) == before


def test_a_users_channel_travels_without_its_module(home, monkeypatch):
    cell = make_scenario(channel="my_plugins:Flat")
    before = describe(cell)
    monkeypatch.setitem(sys.modules, "my_plugins", None)  # as on a worker that lacks the module
    assert describe(cell.replace(k_base=3)) == before | {"k_base": 3}


def test_an_edit_to_a_users_channel_is_noticed(home):
    before = describe(make_scenario(channel="my_plugins:Flat"))
    (home / "my_plugins.py").write_text(PLUGINS.replace("rng.random", "9 * rng.random"))
    after = describe(from_description(before))
    (home / "my_plugins.py").write_text(PLUGINS)
    changed = [change.split()[0] for change in differences(before, after)]
    assert changed == ["channel_source", "channel_code"]


@pytest.mark.usefixtures("no_figure_files")
def test_intervals_need_two_seeds_only_of_a_learner(local, home):
    def spans(summary, agent):
        rows = [row for row in summary["rows"] if row["agent"] == agent]
        overall = next(entry for entry in summary["overall"] if entry["agent"] == agent)
        keys = ("share_of_yardstick_interval", "share_of_lambda_interval")
        return [row[key] for row in rows for key in keys] + [overall["interval"]]

    lone = run(home / "local", seeds=[0])
    assert not any(spans(lone, "scorer"))
    assert all(spans(local, "scorer"))
    assert "one seed (scorer, own)" in (home / "local/results.md").read_text()
    assert not any("No interval" in note or "versions" in note for note in local["notes"])
    for agent in (HOSTILE, "myopic"):
        assert all(low < high for low, high in spans(lone, agent))


@pytest.mark.usefixtures("no_figure_files")
def test_cells_of_other_versions_are_reused_and_named_everywhere(local, home, tmp_path):
    out = shutil.copytree(home / "local", tmp_path / "old")
    for file, library in (("small/mml/cell", "marc-env"), ("slow/scorer/seed-0/config", "torch")):
        path = out / "cells" / f"{file}.json"
        record = json.loads(path.read_text())
        record["versions"][library] = "0.0.1"
        path.write_text(json.dumps(record))
    (out / "cells/slow/scorer/seed-0/cell.json").unlink()  # begun under one, ended under another
    summary = run(out)
    assert summary["rows"] == local["rows"]
    files = [out / f"results.{kind}" for kind in ("md", "tex", "csv", "json")]
    texts = [file.read_text() for file in [*files, out / "report.html"]]
    for text in [*texts, " ".join(summary["notes"])]:
        assert "marc-env 0.0.1 in 1 of 14 jobs" in text
        assert "torch 0.0.1 in 1 of 14" in text


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 3),
        ({"cpu.max": "max 100000"}, 3),
        ({"cpu.max": "150000 100000"}, 2),
        ({"cpu.max": "900000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_jobs_default_to_the_cores_that_may_be_used(files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {4, 5, 9}, raising=False)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == cores


ON_THIS_MACHINE = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_port": 0,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, **ON_THIS_MACHINE) as cluster:
        yield cluster


@pytest.mark.usefixtures("no_figure_files")
def test_dask_gives_the_local_results_whatever_dies(local, home, cluster, tmp_path, monkeypatch):
    from distributed import Client

    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
    command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    workers = {}
    warned = []
    held = []
    sent = []
    stopped = []
    submit = Client.submit

    def start_workers(message, *arguments):
        warned.append(message % arguments)
        # In a folder of their own, the workers can neither import the plugins nor see the output.
        # The one that lives on would import torch for each benchmark. The other really spawns.
        warm = ["--nthreads", "2", "--preload", "warm_dask_worker"]
        for name, more in {"no-nanny": warm, "nanny": ["--nthreads", "1"]}.items():
            words = [*command, f"--{name}", "--name", name, *more]
            workers[name] = subprocess.Popen(words, cwd=tmp_path)
        while len(states) < 2 and all(worker.poll() is None for worker in workers.values()):
            time.sleep(0.05)

    def stop_a_worker(stage, done, total):
        held.append(sum(len(state.processing) for state in list(states.values())))
        busy = [state.name for state in list(states.values()) if state.processing]
        if stage == "Agents" and done and "nanny" in busy and not stopped:
            workers["nanny"].kill()
            stopped.append(done)

    def weigh(client, function, *arguments, **keywords):
        sent.append(sum(len(each) for each in arguments if isinstance(each, bytes)))
        return submit(client, function, *arguments, **keywords)

    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    states = cluster.scheduler.workers
    address = cluster.scheduler_address
    monkeypatch.setattr(logging.getLogger("agents.experiments.cluster"), "warning", start_workers)
    trace = np.random.default_rng(0).exponential(size=(4000, 7))
    recorded = dict.fromkeys("ab", make_scenario("SmallBuffer-v0", trace=trace, trace_window=15))
    stored = home / "local/cells/small/scorer/seed-0"
    try:
        remote = run(home / "dask", scheduler=address, report=stop_a_worker)
        monkeypatch.setattr(Client, "submit", weigh)
        entrants = parse_entrants([str(stored), "scorer"], TrainSettings(steps=8192))
        keywords = {"seeds": [0], "protocol": Protocol(2, 15), "scheduler": address}
        assert run_benchmark(recorded, entrants, tmp_path / "trace", **keywords)["failures"] == []
        monkeypatch.setattr(Client, "submit", submit)
        killer = parse_entrants(["my_plugins:dies"])
        died = run_benchmark({"a": recorded["a"]}, killer, tmp_path / "trace", **keywords)
        assert workers["no-nanny"].poll() is None
        assert len(states) == 1
    finally:
        for worker in workers.values():
            worker.kill()
            worker.wait()
    assert len(warned) == 1
    assert f"{address} has no workers" in warned[0]
    assert stopped
    assert remote["failures"] == []
    assert [f["error"] for f in died["failures"]] == ["its process died, with exit code 7"]
    assert scores(remote) == scores(local)
    assert max(held) <= 3
    assert (home / "dask/cells/slow/scorer/seed-1/model.zip").exists()
    bulk = sorted([trace.nbytes, (stored / "model.zip").stat().st_size])
    assert sorted(size for size in sent if size >= bulk[0]) == pytest.approx(bulk, abs=200)
    assert RunFolder(tmp_path / "trace/cells/a/scorer/seed-0").scenario() == recorded["a"]


def name_the_worker(benchmark, packed, *bulk):
    from distributed import get_worker

    return get_worker().address


@pytest.mark.parametrize("threads", [1, 8])
def test_jobs_that_share_a_trace_reach_every_worker(threads, tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("agents.experiments.cluster._run_remotely", name_the_worker)
    trace = np.random.default_rng(0).exponential(size=(40_000, 7))
    jobs = [Job("a", make_scenario(trace=trace), Protocol(2, 15))] * 12
    workers = {"n_workers": 4, "threads_per_worker": threads, "processes": False}
    with (
        LocalCluster(protocol="tcp", **workers, **ON_THIS_MACHINE) as cluster,
        contextlib.closing(DaskExecutor(cluster.scheduler_address)) as executor,
    ):
        addresses = [address for _, address in executor.run(jobs, tmp_path)]
        assert len(addresses) == 12
        assert set(addresses) == set(cluster.scheduler.workers)


def test_a_scheduler_that_goes_away_is_an_error(cluster, tmp_path, monkeypatch):
    logger = logging.getLogger("agents.experiments.cluster")
    monkeypatch.setattr(logger, "warning", lambda *_: cluster.close())
    monkeypatch.setattr("agents.experiments.cluster._CONNECT_SECONDS", 1)
    with pytest.raises(InputError, match="no longer answers"):
        run_benchmark(SCENARIOS, [], tmp_path, scheduler=cluster.scheduler_address)
