"""Regret and learning speed in runs, benchmarks, reports and sweeps, and in TensorBoard."""

import csv
import itertools
import json
from types import SimpleNamespace

import gymnasium as gym
import pytest
from small_runs import curves, tiny
from stable_baselines3 import PPO
from tensorboard import context
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

import agents
from agents.learned.curves import point_is_due
from agents.report.losses import speed_table
from agents.scoring.comparison.learning_speed import learning_speed, speed_over_seeds
from marc_env import make_scenario
from marc_env.theory.optimum.mistakes import MISTAKES

CELL = make_scenario("SmallBuffer-v0")
PACKETS = make_scenario("PacketDeadline-v0", deadline=3)
QUICK = agents.Protocol(episodes=8, slots=25)
BASELINES = SimpleNamespace(validation={"best": 2.0}, agent="best", own_reward=False, priced=False)


def speed_of(*percents):
    curve = [
        {"steps": 100 * number, "seconds": number / 2, "throughput": percent / 50}
        for number, percent in enumerate(percents)
    ]
    return learning_speed(curve, BASELINES)


@pytest.mark.parametrize(
    ("percents", "steps"),
    [
        ((50, 96, 99.5, 99.5), {"95": 100, "99": 200}),
        ((50, 99.5, 94, 96, 99.5), {"95": 300, "99": 400}),  # it must stay there
        ((99.5, 99.5), {"95": 0, "99": 0}),
        ((50, 99.5, 98), {"95": 100, "99": None}),
        ((50, 99.5, 90), {"95": None, "99": None}),
    ],
)
def test_the_speed_is_the_first_point_from_which_a_curve_stays_above(percents, steps):
    assert speed_of(*percents)["steps_to"] == steps


def test_the_seconds_are_those_of_the_same_point():
    assert speed_of(50, 96, 96, 98)["seconds_to"] == {"95": 0.5, "99": None}


def test_a_seed_that_does_not_get_there_is_not_averaged_away():
    seeds = [speed_of(50, 99.5, 99.5), speed_of(50, 50, 99.5), speed_of(50, 96, 96)]
    row = {"agent": "mine", "sees_clock": False, **speed_over_seeds(seeds)}
    assert row["steps_to"] == {"95": 100, "99": None}
    assert speed_table([row]).rows[0][1:3] == ["100 (100 to 200)", "not reached by 1 of 3 seeds"]


def test_seeds_of_which_one_has_no_stored_speed_have_none():
    assert speed_over_seeds([speed_of(99.5), {"steps": 0}])["steps_to"] is None


@pytest.mark.parametrize("steps", [200_000, 1_000_000, 100_000_000])
def test_a_curve_resolves_the_early_steps_of_a_run_of_any_length(steps):
    points = [0]
    for step in range(4096, steps, 4096):
        if point_is_due(points[-1], step, steps):
            points.append(step)
    assert points[:4] == [0, 4096, 8192, 12288]
    assert all(later <= 1.5 * step + 4096 for step, later in itertools.pairwise(points))
    assert len(points) < 30


def improving(scenario, seed, steps, report):
    """A learner of the user's own, which turns optimal at step 200."""
    optimal = agents.OptimalPolicy(scenario, horizon=QUICK.slots)
    report(agents.DirectPolicy(scenario), 100)
    report(optimal, 200)
    report(optimal, steps)
    return optimal


@pytest.fixture(scope="module")
def benchmark(tmp_path_factory):
    out = tmp_path_factory.mktemp("losses")
    wide = tiny("ppo").changed(hyperparameters={"net_arch": [8]})
    entrants = {"wide": wide, "mine": agents.OwnLearner("mine", improving, 300)}
    entrants["fixed"] = agents.MyopicPolicy
    scenarios = {"cell": CELL, "packets": PACKETS}
    summary = agents.run_benchmark(scenarios, entrants, out, seeds=[0, 1], protocol=QUICK, jobs=1)
    assert not summary["failures"]
    rows = {(row["scenario"], row["agent"]): row for row in summary["rows"]}
    return SimpleNamespace(out=out, rows=rows)


def test_every_agent_of_a_benchmark_has_a_regret_within_its_interval(benchmark):
    for row in benchmark.rows.values():
        low, high = row["regret_interval"]
        assert 0 <= low <= row["regret"] <= high
        assert row["regret_by_mistake_interval"].keys() == MISTAKES.keys()


def test_a_given_agent_has_the_regret_of_the_baseline_that_it_is(benchmark):
    rows = benchmark.rows
    assert rows["cell", "fixed"]["regret_by_mistake"] == rows["cell", "myopic"]["regret_by_mistake"]


def test_a_users_learner_has_a_speed(benchmark):
    row = benchmark.rows["cell", "mine"]
    assert row["steps_to_by_seed"] == {"95": [200, 200], "99": [200, 200]}
    assert 0 < row["seconds_to"]["99"] <= row["training_seconds"]


def test_the_csv_file_has_the_regret_and_the_speed(benchmark):
    with (benchmark.out / "results.csv").open(encoding="utf-8") as file:
        lines = {(line["scenario"], line["agent"]): line for line in csv.DictReader(file)}
    by_mistake = benchmark.rows["cell", "wide"]["regret_by_mistake"]
    assert float(lines["cell", "wide"]["regret_store"]) == by_mistake["store"]
    assert float(lines["cell", "mine"]["steps_to_99"]) == 200
    assert lines["cell", "wide"]["steps_to_99"] == ""
    assert float(lines["cell", "wide"]["seeds_reaching_99"]) == 0


@pytest.mark.parametrize("name", ["report.html", "results.md", "results.tex"])
def test_the_reports_have_the_tables_of_regret_and_speed(benchmark, name):
    text = (benchmark.out / name).read_text("utf-8")
    assert "ineligible" in text
    assert "not reached" in text


def test_the_first_group_of_tags_has_the_share_the_regret_and_the_mistakes(benchmark):
    logged = curves(benchmark.out / "cells/cell/wide/seed-0")
    last = {tag: points[-1][1] for tag, points in sorted(logged.items())}
    share, regret, *mistakes, throughput = list(last)[:8]
    assert (share, throughput) == ("benchmark/share_of_bound", "benchmark/throughput")
    assert {tag.rpartition("/")[2] for tag in mistakes} == MISTAKES.keys()
    assert sum(last[tag] for tag in mistakes) == pytest.approx(last[regret], rel=1e-5)


def test_the_logged_score_is_that_of_the_result(benchmark):
    run = benchmark.out / "cells/cell/wide/seed-0"
    result = json.loads((run / "result.json").read_text())
    ((_, share),) = curves(run)["score/share_of_bound"]
    assert share == pytest.approx(result["share_of_bound"]["learned"])


def hparams_of(folder):
    """Return the columns that TensorBoard's server finds, and a function that sorts by one."""
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
    provider = data_provider.MultiplexerDataProvider(runs, str(folder))
    backend = backend_context.Context(base_plugin.TBContext(data_provider=provider))
    asking = context.RequestContext()
    experiment = backend.experiment_from_metadata(
        asking,
        "",
        True,
        backend.hparams_metadata(asking, ""),
        provider.list_hyperparameters(asking, experiment_ids=[""]),
    )

    def rows_by(column):
        request = api_pb2.ListSessionGroupsRequest(slice_size=100)
        request.allowed_statuses.extend(api_pb2.Status.values())
        request.col_params.add(hparam=column, order=api_pb2.ORDER_ASC)
        return list_session_groups.Handler(asking, backend, "", request).run().session_groups

    return experiment, rows_by


def test_hparams_has_a_column_for_what_any_run_has(benchmark):
    experiment, _ = hparams_of(benchmark.out)
    columns = [column.name for column in experiment.hparam_infos]
    assert columns[:2] == ["Scenario", "algo"]
    assert {"net_arch", "scenario/deadline", "scenario/rates"} <= set(columns)
    assert "score/share_of_bound" in {metric.name.tag for metric in experiment.metric_infos}


def test_hparams_sorts_all_runs_by_any_column(benchmark):
    experiment, rows_by = hparams_of(benchmark.out)
    for column in experiment.hparam_infos:
        assert len(rows_by(column.name)) == 8, column.name


def test_hparams_names_the_id(benchmark):
    _, rows_by = hparams_of(benchmark.out)
    names = {row.hparams["Scenario"].string_value for row in rows_by("Scenario")}
    assert names == {"SmallBuffer-v0", "PacketDeadline-v0, deadline=3"}


@pytest.fixture(scope="module")
def called_back(tmp_path_factory):
    out = tmp_path_factory.mktemp("callback")
    env = gym.make("marc/SmallBuffer-v0")
    callback = agents.ScoreCallback(CELL, protocol=QUICK)
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0, verbose=1)
    model.tensorboard_log = str(out)
    model.learn(32, callback=callback)
    return SimpleNamespace(out=out, callback=callback)


def test_the_callback_logs_the_regret(called_back):
    assert curves(called_back.out / "PPO_1")["benchmark/size_of_regret_percent"][-1][1] > 0


def test_the_callback_gives_the_speed(called_back):
    assert called_back.callback.speed["steps_to"] == {"95": None, "99": None}


def test_the_callback_gives_a_users_run_a_row_in_hparams(called_back):
    _, rows_by = hparams_of(called_back.out)
    (row,) = rows_by("n_steps")
    assert row.hparams["n_steps"].number_value == 16


def test_train_ends_with_the_costliest_mistake_and_the_speed(marc):
    flags = ["--env", "SmallBuffer-v0", "--episodes", 8, "--slots", 25, "--steps", 64, "--envs", 2]
    status, out, _ = marc("train", "--algo", "a2c", *flags, "--out", "run")
    assert status == 0
    assert out.count("learned loses ") == 1
    assert "95% not reached, 99% not reached." in out


@pytest.mark.usefixtures("rough", "no_figure_files")
def test_a_run_under_a_reward_of_ones_own_has_neither_regret_nor_speed(tmp_path):
    protocol = agents.Protocol(4, 10, wrapper="users_wrappers:Energy")
    result = agents.train(CELL, tmp_path, agents.TrainSettings("a2c", 32, envs=2), protocol)
    assert "regret" not in result
    assert "steps_to" not in result["training"]
    assert not [tag for tag in curves(tmp_path) if "regret" in tag]


@pytest.mark.usefixtures("rough", "no_figure_files")
def test_a_sweep_has_the_regret_at_the_values_whose_optimum_is_known(tmp_path):
    summary = agents.run_sweep(CELL, "correlation", [0, 0.9], [], tmp_path, protocol=QUICK)
    assert "regret-vs-correlation" in summary["figures"]
    with (tmp_path / "regret-vs-correlation.csv").open() as file:
        myopic = [line["regret"] for line in csv.DictReader(file) if line["agent"] == "myopic"]
    assert [bool(regret) for regret in myopic] == [True, False]
