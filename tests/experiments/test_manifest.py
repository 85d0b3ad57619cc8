"""A benchmark whose `benchmark.json`, or a job's record, is damaged or gone."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from agents import Protocol, TrainSettings, run_benchmark
from agents.experiments.agent_arguments import Analytic, Given, Learner
from agents.experiments.jobs import RECORD, Job
from agents.experiments.manifest import MANIFEST, record_settings
from agents.support.storage import write_json
from marc_env import InputError, Scenario, make_scenario

FIXTURES = Path(__file__).parents[1] / "fixtures"
CELL = Scenario(gains_db=[-3, -9, 0], k_relay=1, k_base=1)
QUICK = Protocol(2, 10)


class Counting:
    calls = 0

    def predict(self, obs):
        self.calls += 1
        return np.zeros(len(obs), int)


def run(folder, protocol=QUICK):
    entrants = {"again": "myopic", "ppo": TrainSettings("ppo", steps=2048, envs=32)}
    return run_benchmark({"a": CELL}, entrants, folder, seeds=[0], protocol=protocol, jobs=1)


def files_of_jobs(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("cells/**/*.*")}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert run(folder)["failures"] == []
    return folder


@pytest.fixture
def folder(finished, tmp_path, no_figure_files):
    return shutil.copytree(finished, tmp_path / "copy")


@pytest.mark.parametrize(
    "text",
    [
        "",
        '{"format_version": 1, "cel',
        '{"format_version": 1, "cells": []}',
        '{"format_version": 1, "cells": {"cells/a/again": {"scenario": 3}}}',
    ],
)
def test_the_error_for_a_damaged_manifest_gives_the_remedy(folder, text):
    (folder / MANIFEST).write_text(text)
    with pytest.raises(InputError, match="Delete that file and start again"):
        run(folder)
    assert (folder / MANIFEST).read_text() == text


def test_finished_jobs_are_reused_without_the_manifest(folder):
    manifest = (folder / MANIFEST).read_text()
    rows = json.loads((folder / "results.json").read_text())["rows"]
    files = files_of_jobs(folder)
    (folder / MANIFEST).unlink()
    assert json.loads(json.dumps(run(folder)["rows"])) == rows
    assert files_of_jobs(folder) == files
    assert (folder / MANIFEST).read_text() == manifest


def test_other_settings_are_refused_without_the_manifest(folder):
    (folder / MANIFEST).unlink()
    with pytest.raises(InputError, match="episodes was 2, is now 3"):
        run(folder, Protocol(3, 10))


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_seed_that_is_not_asked_for_is_checked_too(folder, is_finished):
    def start(steps):
        learner = Learner("ppo", TrainSettings("ppo", steps=steps, envs=32))
        (folder / MANIFEST).unlink(missing_ok=True)
        record_settings(folder, [Job("a", CELL, QUICK, learner, seed=1)])

    if not is_finished:
        (folder / "cells/a/ppo/seed-0" / RECORD).unlink()
    start(2048)
    with pytest.raises(InputError, match="steps was 2048, is now 4096"):
        start(4096)


def test_a_job_records_its_agent_as_it_was_before_it_played(tmp_path):
    job = Job("a", CELL, QUICK, Given("counting", Counting()))
    job.run(tmp_path / job.folder)
    assert job.entrant.agent.calls
    fresh = dataclasses.replace(job, entrant=Given("counting", Counting()))
    assert record_settings(tmp_path, [fresh])[0].folder == job.folder


def test_the_error_for_a_damaged_job_names_the_folder_to_delete(folder):
    (folder / "cells/a/again" / RECORD).write_text("{")
    with pytest.raises(InputError, match=r"To run that job again, delete .*again$"):
        run(folder)


def test_jobs_of_the_first_release_give_the_entry_that_their_manifest_gives(tmp_path):
    folder = shutil.copytree(FIXTURES / "v1/benchmark", tmp_path / "old")
    config = json.loads((folder / "cells/SlowFading-v0/scorer/seed-0/config.json").read_text())
    settings = TrainSettings(**config["training"])
    protocol = Protocol(**config["protocol"])
    job = Job(
        "SlowFading-v0", make_scenario("SlowFading-v0"), protocol, Learner("scorer", settings)
    )
    with_manifest = record_settings(folder, [job])
    (folder / MANIFEST).unlink()
    assert record_settings(folder, [job]) == with_manifest


def test_a_folder_with_an_old_name_is_found_without_the_manifest(tmp_path):
    job = Job("Own-v1", CELL, QUICK, Analytic("aux", "myopic"))
    write_json(tmp_path / "cells/Own-v1/aux" / RECORD, {"settings": job.settings()})
    assert record_settings(tmp_path, [job])[0].folder.as_posix() == "cells/Own-v1/aux"


def test_the_flag_to_resume_finds_a_benchmark_without_its_manifest(folder, marc):
    (folder / MANIFEST).unlink()
    command = "benchmark --env MaxLink-v0 --agent myopic --episodes 2 --slots 10 --jobs 1 --resume"
    status, _, error = marc(*command.split(), "--out", folder)
    assert status == 0, error
