"""Programs written against earlier releases keep working, and what they stored opens whole."""

import importlib
import json
import pickle
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from fixtures import record
from gymnasium.envs.registration import EnvSpec
from shortcuts import fewer_points
from stable_baselines3 import PPO

from agents import Protocol, TrainSettings, evaluate, load, resume
from agents.experiments.agent_arguments import Learner
from agents.experiments.jobs import Job
from agents.experiments.manifest import record_settings
from marc_env import load_scenario, make_scenario
from marc_env.legacy import MOVED

V1 = Path(__file__).parent / "fixtures" / "v1"
V02 = V1.with_name("v1-0.2")
V02_MORE = V1.with_name("v1-0.2-more")
V03 = V1.with_name("v1-0.3")
V04 = V1.with_name("v1-0.4")
RELEASES = pytest.mark.parametrize("release", [V1, V02], ids=["0.1", "0.2"])
INTERFACES = pytest.mark.parametrize("release", [V1, V02, V03, V04], ids=lambda path: path.name)
# Float32 arithmetic differs between processors in its last digits.
CLOSE = {"rel": 1e-4, "abs": 1e-5}


def stored(name, release=V1):
    return json.loads((release / name).read_text())


@pytest.fixture
def copy(tmp_path):
    return lambda name, release=V1: shutil.copytree(release / name, tmp_path / name)


def keys(content, path=()):
    """The path to every value of nested dictionaries."""
    if not isinstance(content, dict):
        return {path}
    return {found for key, x in content.items() for found in keys(x, (*path, key))}


@INTERFACES
def test_every_public_name_takes_its_old_arguments(release):
    for name, old in stored("names.json", release).items():
        value = pkgutil.resolve_name(name)
        if old is None:
            continue
        new = record.arguments(value)
        positional = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(argument in new for argument in old), name
        added = [argument for argument in new if argument not in old]
        assert all(len(argument) == 3 or "VAR" in argument[1] for argument in added), name


def test_modules_that_have_moved_import_from_their_old_place():
    from agents.experiments.paper_figures import reproduce
    from agents.experiments.pictures import save_gif

    from agents.paper import figures
    from agents.pictures import agent

    assert (reproduce, save_gif) == (figures.reproduce, agent.save_gif)
    assert all(importlib.import_module(old).__name__ == old for old in MOVED)


def test_an_old_path_can_be_the_first_import_or_an_attribute():
    code = (
        "import agents.formatting, agents.scoring.evaluation, marc_env;"
        "print(marc_env.layout.Layout(3).links);"
        "print(agents.scoring.evaluation.evaluate is agents.evaluate)"
    )
    assert subprocess.check_output([sys.executable, "-W", "error", "-c", code]) == b"7\nTrue\n"


@INTERFACES
def test_every_flag_stays(release):
    now = record.flags()
    for command, flags in stored("flags.json", release).items():
        assert set(flags) <= set(now[command]), command


@pytest.mark.parametrize(("release", "count"), [(V1, 12), (V02, 8), (V03, 8)])
def test_the_ids_keep_their_trajectories(release, count):
    with np.load(release / "trajectories.npz") as trajectories:
        assert len(trajectories) == count
        for key, expected in trajectories.items():
            name, envs = key.split()
            played = record.trajectory(f"marc/{name}", int(envs))
            np.testing.assert_allclose(played, expected, rtol=1e-5, atol=1e-4, err_msg=key)


def test_a_stored_spec_makes_its_environment():
    specs = {name: EnvSpec.from_json(text) for name, text in stored("specs.json", V02).items()}
    assert gym.make(specs["single"]).unwrapped.scenario == make_scenario("Traffic-v0", deadline=4)
    assert gym.make(specs["of a scenario"]).unwrapped.scenario == make_scenario("BusyNetwork-v0")
    vector = gym.make_vec(specs["vector"])
    assert vector.num_envs == 3 and vector.scenario == make_scenario("Deadline-v0", buffer_size=2)


@RELEASES
def test_sb3_itself_opens_a_stored_scorer(release):
    model, ours = PPO.load(release / "scorer/model.zip"), load(release / "scorer").model
    assert type(model.policy) is type(ours.policy)
    assert all(map(torch.equal, model.policy.parameters(), ours.policy.parameters()))


@pytest.mark.parametrize(("release", "name"), [(V1, "scorer"), (V1, "mlp"), (V02, "scorer")])
def test_a_finished_run_opens_and_scores_as_it_did(copy, marc, tmp_path, release, name):
    run, old = copy(name, release), stored(f"{name}/result.json", release)
    assert resume(run)["episode_throughput"] == old["episode_throughput"]
    agent, protocol = load(run), old["protocol"]
    played = evaluate(agent, agent.scenario, protocol["episodes"], protocol["slots"])
    assert played.episode_throughput == pytest.approx(old["episode_throughput"]["learned"], **CLOSE)

    assert marc("train", "--resume", "--out", run)[0] == 0
    assert marc("evaluate", run, "--out", "again.json")[0] == 0
    again = json.loads((tmp_path / "again.json").read_text())
    assert keys(again) >= {path for path in keys(old) if path[0] != "training"}
    for player, throughput in old["throughput"].items():
        assert again["throughput"][player] == pytest.approx(throughput, **CLOSE)


@RELEASES
def test_an_unfinished_run_ends_as_the_unbroken_one_did(copy, release):
    run = copy("unfinished", release)
    stopped_at = load(run).model.num_timesteps
    assert 0 < stopped_at < 4096
    result = resume(run)
    ours, theirs = (load(path).model.policy.state_dict() for path in (run, release / "scorer"))
    assert all(torch.allclose(ours[name], theirs[name], atol=2e-3) for name in theirs)
    old_curve = stored("scorer/result.json", release)["training"]["curve"]
    old_steps = [point["steps"] for point in old_curve]
    steps = [point["steps"] for point in result["training"]["curve"]]
    before = sum(step <= stopped_at for step in old_steps)
    assert steps[:before] == old_steps[:before]  # the later points follow today's spacing
    assert steps == sorted(set(steps))
    assert steps[-1] == old_steps[-1]


@pytest.mark.parametrize(
    ("release", "name"),
    [(V02_MORE, name) for name in record.STOPPED_0_2]
    + [(V03, name) for name in record.STOPPED_0_3]
    + [(V04, name) for name in record.STOPPED_0_4],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.usefixtures("rough")
def test_a_run_stopped_half_way_ends_as_the_unbroken_one_did(copy, monkeypatch, release, name):
    monkeypatch.syspath_prepend(V03)
    fewer_points(monkeypatch, 1)
    run, unbroken = copy(f"stopped/{name}", release), release / "unbroken" / name
    result, old = resume(run), stored("result.json", unbroken)
    ours, theirs = (load(path).model.policy.state_dict() for path in (run, unbroken))
    for layer, weights in theirs.items():
        assert torch.allclose(ours[layer], weights, atol=2e-3), layer
    assert result["throughput"]["learned"] == pytest.approx(old["throughput"]["learned"], rel=0.02)
    if (release, name) == (V04, "deadline"):
        return  # it has a regret, which the rough grid of this test does not give
    assert keys(stored("result.json", run)) >= keys(old)
    assert set(record.tags(run)) >= set(record.tags(unbroken))


@pytest.mark.parametrize(
    "file",
    sorted([*V02_MORE.glob("pickles/*.pickle"), *V03.glob("pickles/*.pickle")]),
    ids=lambda file: f"{file.parents[1].name}-{file.stem}",
)
def test_a_pickled_environment_goes_on_as_it_did(file):
    with np.load(file.with_name("next_slots.npz")) as expected:
        played = record.carry_on(pickle.loads(file.read_bytes()))
        np.testing.assert_allclose(played, expected[file.stem], rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("solver", record.SOLVED_CELLS)
def test_a_pickled_optimal_policy_acts_and_judges_as_it_did(solver):
    policy = pickle.loads((V04 / f"optima/{solver}.pickle").read_bytes())
    expected = stored("optima/expected.json", V04)[solver]
    assert policy.value == expected["value"]
    np.testing.assert_allclose(record.decisions(policy), expected["decisions"], atol=1e-4)


def test_a_pickled_record_regret_goes_on_as_it_did():
    env = pickle.loads((V04 / "optima/record_regret.pickle").read_bytes())
    regrets, mistakes = zip(*record.judged_slots(env, 15), strict=True)
    expected = stored("optima/expected.json", V04)["record_regret"]
    assert list(regrets) == pytest.approx([regret for regret, _ in expected], **CLOSE)
    assert list(mistakes) == [mistake for _, mistake in expected]


@pytest.mark.usefixtures("no_figure_files")
def test_a_benchmark_restarts_and_takes_another_seed(copy, marc):
    folder, old = copy("benchmark"), stored("benchmark/results.json")
    cells = {path: path.read_bytes() for path in folder.glob("cells/**/*.*")}
    command = f"benchmark --env SlowFading-v0 --agent scorer --agent mml --seeds 3 {record.SMALL}"
    status, _, error = marc(*command.split(), *record.SCORING.split(), "--out", folder)
    assert status == 0, error
    assert all(path.read_bytes() == content for path, content in cells.items())
    rows = {row["agent"]: row for row in json.loads((folder / "results.json").read_text())["rows"]}
    for row in old["rows"]:
        assert set(row) <= set(rows[row["agent"]])
        assert rows[row["agent"]]["share_by_seed"][:2] == row["share_by_seed"]
    assert rows["scorer"]["seeds"] == [0, 1, 2]
    assert r"\textbf" in (folder / "summary.tex").read_text()
    assert "SlowFading-v0,scorer,0," in (folder / "curves.csv").read_text()
    first, added = (
        json.loads((folder / f"cells/SlowFading-v0/scorer/seed-{seed}/config.json").read_text())
        for seed in (0, 2)
    )
    recorded = first["training"]["hyperparameters"] | {"hidden": 8}
    assert added["training"] == first["training"] | {"seed": 2, "hyperparameters": recorded}


def restarted(marc, folder, command):
    """The rows before and after a command runs into a stored folder, whose jobs must stay."""

    def rows():
        found = json.loads((folder / "results.json").read_text())["rows"]
        return {(row["scenario"], row["agent"]): row for row in found}

    old, files = rows(), filter(Path.is_file, folder.glob("cells/**/*"))
    cells = {path: path.read_bytes() for path in files}
    status, _, error = marc(*command.split(), "--out", folder)
    assert status == 0, error
    assert all(path.read_bytes() == content for path, content in cells.items())
    new = rows()
    assert all(set(row) <= set(new[key]) for key, row in old.items())
    return old, new


@pytest.mark.usefixtures("no_figure_files")
def test_a_benchmark_with_a_users_own_code_restarts_and_takes_another_seed(copy, marc, monkeypatch):
    monkeypatch.syspath_prepend(V02)
    old, new = restarted(marc, copy("benchmark", V02), f"{record.OWN_BENCHMARK} --seeds 3")
    for key, row in old.items():
        assert new[key]["share_by_seed"][:2] == row["share_by_seed"]
        assert new[key]["seeds"] == ([0, 1, 2] if row["seeds"] else [])


@pytest.mark.usefixtures("rough", "no_figure_files", "few_points")
def test_a_benchmark_under_a_wrapper_restarts_and_takes_another_seed(copy, marc, monkeypatch):
    monkeypatch.syspath_prepend(V03)
    folder = copy("wrapped_benchmark", V03)
    old, new = restarted(marc, folder, f"{record.WRAPPED_BENCHMARK} --seeds 3")
    for key, row in old.items():
        assert new[key]["share_by_seed"][:2] == row["share_by_seed"]
    assert new["SmallBuffer-v0", "maskable_ppo"]["seeds"] == [0, 1, 2]
    assert new["SmallBuffer-v0", "myopic"]["reward"] == old["SmallBuffer-v0", "myopic"]["reward"]


@pytest.mark.parametrize(
    ("name", "command"),
    [("benchmark", record.OWN_PPO_BENCHMARK), ("wrapped_benchmark", record.OWN_PPO_UNDER_WRAPPER)],
    ids=["plain", "wrapped"],
)
@pytest.mark.usefixtures("rough", "no_figure_files", "few_points")
def test_a_benchmark_of_a_users_model_takes_another_seed(copy, marc, monkeypatch, name, command):
    monkeypatch.syspath_prepend(V04)
    old, new = restarted(marc, copy(name, V04), f"{command} --seeds 3")
    for key, row in old.items():
        shares = row["share_by_seed"]
        assert new[key]["share_by_seed"][: len(shares)] == shares
    assert new["SmallBuffer-v0", "mine"]["seeds"] == [0, 1, 2]


def corrections_in(folder):
    notes = stored("results.json", folder)["notes"]
    return " ".join(note for note in notes if "has been corrected since" in note)


@pytest.mark.usefixtures("no_figure_files")
def test_stored_baselines_that_broke_ties_by_number_are_named_beside_new_scores(copy, marc):
    folder = copy("packet_benchmark", V03)
    restarted(marc, folder, f"{record.PACKET_BENCHMARK} --agent again=myopic")
    assert "ties" in corrections_in(folder)


@pytest.mark.usefixtures("no_figure_files", "few_points")
def test_a_stored_table_of_placements_keeps_its_rows_for_new_agents(copy, marc, tmp_path):
    shutil.copy(V03 / "route.npy", tmp_path)
    folder = copy("table_benchmark", V03)
    command = f"{record.TABLE_BENCHMARK} --seeds 2 --agent again=max_link"
    old, new = restarted(marc, folder, command)
    rows = {agent: row for (_, agent), row in new.items()}
    assert rows["again"]["share_by_placement"] == rows["max_link"]["share_by_placement"]
    assert all(new[key]["share_by_seed"][:1] == row["share_by_seed"] for key, row in old.items())
    assert rows["max_link"]["outage_interval"] is None  # the stored one was too narrow
    assert "only the last rows" in corrections_in(folder)
    added = json.loads(next(folder.glob("cells/*/scorer/seed-1/result.json")).read_text())
    assert added["placements"]["rows"] == list(range(10, 30))


def test_a_stored_run_that_a_correction_may_change_says_so(copy, marc, monkeypatch):
    monkeypatch.syspath_prepend(V03)
    _, out, _ = marc("train", "--resume", "--out", copy("unbroken/battery", V03))
    assert "has been corrected since" in out


def test_a_stored_run_that_no_correction_changes_is_shown_as_it_was(copy, marc):
    _, out, _ = marc("train", "--resume", "--out", copy("scorer"))
    assert "learned" in out and "corrected" not in out


@pytest.mark.usefixtures("no_figure_files")
def test_a_benchmark_from_before_its_optimum_was_known_keeps_one_bound(copy, marc, monkeypatch):
    monkeypatch.syspath_prepend(V02)
    folder = copy("benchmark", V02)
    _, new = restarted(marc, folder, f"{record.OWN_BENCHMARK} --seeds 2 --agent again=myopic")
    bound = stored("results.json", folder)["scenarios"]["Deadline-v0"]["bound"]
    assert bound["kind"] != "optimum"
    added = new["Deadline-v0", "again"]
    assert added["share_of_bound"] == pytest.approx(added["throughput"] / bound["value"])
    assert "looser bound" in corrections_in(folder)


@pytest.mark.usefixtures("rough", "no_figure_files")
def test_a_sweep_restarts_and_takes_another_value(copy, marc):
    folder = copy("sweep", V02)
    old, new = restarted(marc, folder, f"{record.SWEEP} --vary arrival_rate=0.3,0.6,0.9")
    for key, row in old.items():
        for metric in ("throughput", "share_of_bound", "delay", "dropped", "dropped_interval"):
            assert new[key][metric] == pytest.approx(row[metric]), (key, metric)
    for figure in V02.glob("sweep/*-vs-*.csv"):
        before, after = (path.read_text().splitlines() for path in (figure, folder / figure.name))
        assert after[0].startswith(before[0]) and len(after) - 1 == 1.5 * (len(before) - 1)


def test_a_benchmark_that_never_reached_its_scorer_keeps_the_recorded_network(copy):
    folder, cell = copy("benchmark"), make_scenario("SlowFading-v0")
    shutil.rmtree(folder / "cells/SlowFading-v0/scorer")
    planned = Job("SlowFading-v0", cell, Protocol(), Learner("scorer", TrainSettings()), 0)
    for _ in range(2):
        (kept,) = record_settings(folder, [planned])
        assert kept.entrant.settings.resolved()["hyperparameters"]["hidden"] == 8


def test_a_scenario_file_means_the_same(marc, tmp_path):
    changes = {"gains_db": [-6, -8, -18, -np.inf, -2], "k_relay": 1, "rician_k": [0, 0, 4]}
    assert load_scenario(V1 / "corridor.toml") == make_scenario(buffer_size=8, **changes)
    marc("evaluate", "--scenario", V1 / "corridor.toml", *record.SCORING.split(), "--out", "a.json")
    again, old = json.loads((tmp_path / "a.json").read_text()), stored("corridor.json")
    assert again["scenario"] == old["scenario"]
    for player, throughput in old["throughput"].items():
        assert again["throughput"][player] == pytest.approx(throughput, **CLOSE)


def test_a_users_agent_keeps_a_name_that_one_of_ours_has_since_taken(marc, tmp_path):
    shutil.copytree(V1 / "scorer", tmp_path / "tuned")
    command = ["evaluate", "--agent", "tuned", "--agent", "edf=myopic", *record.SCORING.split()]
    assert marc(*command, "--env", "SmallBuffer-v0", "--out", "a.json")[0] == 0
    scores = json.loads((tmp_path / "a.json").read_text())["throughput"]
    learned = stored("scorer/result.json")["throughput"]["learned"]
    assert scores["tuned"] == pytest.approx(learned, **CLOSE) and scores["edf"] == scores["myopic"]
    assert "'tuned' is taken" in marc(*command, "--env", "Traffic-v0")[2]
