import csv
import json
import subprocess
import sys
import time
from html.parser import HTMLParser

import pytest

from agents import TrainSettings
from agents.experiments.benchmark import run_benchmark
from agents.experiments.cells import slug
from agents.experiments.entrants import parse_entrants
from agents.records import describe, differences, from_description
from agents.scoring.protocol import Protocol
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


def run(out, more=(), steps=16_384, **keywords):
    specs = ["scorer", f"{HOSTILE}=my_plugins:First", "mml", "lambda", *more]
    entrants = parse_entrants(specs, TrainSettings(steps=steps))
    keywords = {"seeds": [0, 1], "protocol": Protocol(6, 15), "jobs": 2} | keywords
    return run_benchmark(SCENARIOS, entrants, out, **keywords)


def scores(summary):
    return [
        {k: v for k, v in row.items() if k not in ("training_seconds", "curves")}
        for row in summary["rows"]
    ]


@pytest.fixture(scope="module")
def local(home):
    return run(home / "local", ["my_plugins:raises", "my_plugins:dies"])


def test_failing_cells_cost_no_other(local, home):
    errors = {failure["cell"]: failure["error"] for failure in local["failures"]}
    assert len(errors) == 4 and len(list((home / "local/failures").iterdir())) == 4
    assert "exit code 7" in errors["slow / my_plugins:dies"]
    assert "no <b>luck</b>" in errors["small / my_plugins:raises"]
    agents = [row["agent"] for row in local["rows"] if row["scenario"] == "small"]
    assert agents == ["scorer", HOSTILE, "mml", "optimal", "lambda", "myopic", "direct", "random"]


def test_rows_agree_with_the_runs(local, home):
    results = [
        json.loads(p.read_text())
        for p in sorted(home.glob("local/cells/small/scorer/*/result.json"))
    ]
    shares, row = [result["share_of_optimum"]["learned"] for result in results], local["rows"][0]
    assert row["share_by_seed"] == shares and row["share_of_yardstick"] == pytest.approx(
        sum(shares) / 2
    )
    assert results[0]["episode_throughput"]["lambda"] == results[1]["episode_throughput"]["lambda"]
    slow = [row for row in local["rows"] if row["scenario"] == "slow"]
    assert {row["yardstick"] for row in slow} == {"best analytic policy"}
    assert all(row["agent"] != "optimal" and row["share_of_hindsight"] <= 1 for row in slow)


def test_a_hostile_name_stays_text(local, home):
    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            sources.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            texts.append(data)

    out, tags, sources, texts = home / "local", set(), [], []
    Page().feed((out / "report.html").read_text())
    assert HOSTILE in texts and not tags & {"script", "b"} and "img" in tags
    assert all(source.startswith(("data:", "#")) for source in sources)
    assert "'" + HOSTILE in [
        row["agent"] for row in csv.DictReader((out / "results.csv").read_text().splitlines())
    ]
    latex = (out / "results.tex").read_text()
    assert r"\textbackslash{}input\{/etc/passwd\} \$x\_1\$ \& 50\%" in latex and latex.isascii()
    assert r'=cmd\|"/c calc"!A1 &lt;script&gt;' in (out / "results.md").read_text()
    assert (out / "cells/small" / slug(HOSTILE) / "cell.json").exists()
    assert (
        len({slug(name).lower() for name in ("a/b", "a b", "a-b", "A-b", "..", "_yardstick")}) == 6
    )


def test_a_restart_skips_finished_cells_and_refuses_other_settings(local, home):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in home.glob("local/cells/**/*.*")}

    before = stamps()
    assert run(home / "local")["rows"] == local["rows"]
    assert "left out: 2." in run(home / "local", seeds=[0])["notes"][-1]
    with pytest.raises(InputError, match="steps was 16384, is now 20000"):
        run(home / "local", steps=20_000, seeds=[5])
    with pytest.raises(InputError, match="episodes was 6, is now 7"):
        run(home / "local", protocol=Protocol(7, 15))
    with pytest.raises(InputError, match="holds no benchmark"):
        run(home)
    assert stamps() == before


def test_a_users_channel_travels_and_an_edit_to_it_is_noticed(home, monkeypatch):
    cell = make_scenario(channel="my_plugins:Flat")
    before = describe(cell)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "my_plugins", None)  # as on a worker that lacks the module
        assert describe(cell.replace(k_base=3)) == before | {"k_base": 3}
    (home / "my_plugins.py").write_text(PLUGINS.replace("rng.random", "9 * rng.random"))
    after = describe(from_description(before))
    (home / "my_plugins.py").write_text(PLUGINS)
    assert [change.split()[0] for change in differences(before, after)] == ["channel_source"]


def test_dask_gives_the_local_results_though_a_worker_stops(local, home, tmp_path):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, scheduler_kwargs=scheduler, **options) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command += ["--no-nanny", "--nthreads", "2"]
        # In a folder of their own, the workers can neither import the plugins nor see the output.
        workers = [subprocess.Popen([*command, "--name", name], cwd=tmp_path) for name in "ab"]
        held = []

        def stop_a_busy_worker(stage, done, total):
            if stage == "Agents" and done == 1:
                state = max(cluster.scheduler.workers.values(), key=lambda w: len(w.processing))
                held.append(len(state.processing))
                workers["ab".index(state.name)].kill()

        try:
            while len(cluster.scheduler.workers) < 2 and all(w.poll() is None for w in workers):
                time.sleep(0.05)
            remote = run(
                home / "dask", scheduler=cluster.scheduler_address, report=stop_a_busy_worker
            )
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert held[0] > 0 and remote["failures"] == []
    assert scores(remote) == scores(local)
    assert (home / "dask/cells/slow/scorer/seed-1/model.zip").exists()
