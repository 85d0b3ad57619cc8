"""Training runs: what they learn and store, that they are repeatable, and that they resume."""

import json
import multiprocessing
import re
import shutil
import signal
import sys
import threading
import time
from collections import ChainMap, UserList, deque
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pytest
import reference
import torch
from shortcuts import fewer_points
from small_runs import curves, stored_score, tiny, weights
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents import TrainSettings, evaluate, load, resume, train
from agents.learned import monitor
from agents.learned.curves import Validation
from agents.learned.models import build_model
from agents.learned.settings import RECIPES
from agents.scoring.protocol import Protocol
from agents.support.storage import atomic, locked
from marc_env import InputError, LimitError, Scenario, make_scenario

CELL = make_scenario("SmallBuffer-v0")
QUICK = Protocol(episodes=20, slots=25)
NEEDS_FORK = pytest.mark.skipif(sys.platform != "linux", reason="only Linux copies a process")
pytestmark = pytest.mark.usefixtures("few_points")


@pytest.fixture(scope="module")
def runs(tmp_path_factory, few_points):
    folder = tmp_path_factory.mktemp("runs")
    for algo in RECIPES:
        train(CELL, folder / algo, tiny(algo), QUICK)
    return folder


@pytest.mark.parametrize(
    ("algo", "steps", "share"),
    [
        ("scorer", 40_000, 0.98),
        ("ppo", 100_000, 0.9),
        ("maskable_ppo", 60_000, 0.9),
        ("a2c", 120_000, 0.88),
        ("dqn", 100_000, 0.88),
    ],
)
def test_each_learner_learns(tmp_path, algo, steps, share):
    result = train(CELL, tmp_path, TrainSettings(algo, steps), Protocol(100, 25))
    assert result["share_of_optimum"]["learned"] > share
    assert result["share_of_optimum"]["random"] < share
    if algo in ("scorer", "maskable_ppo"):
        assert result["ineligible"]["learned"] == 0


@pytest.fixture(scope="module")
def config(runs):
    return json.loads((runs / "scorer/config.json").read_text())


@pytest.fixture(scope="module")
def result(runs):
    return json.loads((runs / "scorer/result.json").read_text())


@pytest.fixture(scope="module")
def last_logged(runs):
    """The last value of each TensorBoard curve, by tag."""
    return {tag: points[-1][1] for tag, points in curves(runs / "scorer").items()}


def test_a_runs_files_state_their_format(config, result):
    assert config["format_version"] == 1
    assert result["format_version"] == 1


def test_a_run_records_its_seed_and_library_versions(config):
    assert config["training"]["seed"] == 0
    assert config["versions"]["torch"].startswith("2.")


def test_a_result_lists_the_learner_and_then_the_baselines(result):
    assert result["yardstick"]["kind"] == "episode optimum"
    names = ["learned", "optimal", "lambda", "myopic", "direct", "random"]
    assert list(result["throughput"]) == names


def test_a_result_gives_the_gap_to_the_lambda_policy_with_an_interval(result):
    gap = result["difference_to_lambda"]["optimal"]
    low, high = gap["interval"]
    assert 0 < low < gap["mean"] < high


def test_a_run_logs_its_validation_curves(last_logged):
    tags = "throughput ratio_to_expert expert_throughput share_of_optimum backlog ineligible"
    assert {f"eval/{tag}" for tag in [*tags.split(), "mode_share_A2"]} <= set(last_logged)


def test_the_logged_ratio_is_that_of_the_logged_throughputs(last_logged):
    ratio = last_logged["eval/throughput"] / last_logged["eval/expert_throughput"]
    assert last_logged["eval/ratio_to_expert"] == pytest.approx(ratio)


def test_tensorboard_opens_on_the_share_of_the_bound(last_logged):
    headline = "benchmark/share_of_bound"
    assert min(last_logged) == headline
    assert last_logged[headline] == pytest.approx(last_logged["eval/share_of_optimum"])


def test_the_rollout_curve_shows_the_reward_without_shaping(last_logged):
    assert 0.8 < last_logged["rollout/throughput"] < 2


def test_a_run_logs_its_settings_as_text(runs):
    events = EventAccumulator(str(runs / "scorer")).Reload()
    assert "settings/text_summary" in events.Tags()["tensors"]


def test_models_give_the_same_scores_in_a_fresh_process(runs, tmp_path, warm_processes):
    for algo in RECIPES:
        shutil.copy(runs / algo / "model.zip", tmp_path / f"{algo}.zip")
    with warm_processes.get_context("spawn").Pool(1) as fresh:
        scores = fresh.map(stored_score, [tmp_path / f"{algo}.zip" for algo in RECIPES])
    stored = [resume(runs / algo)["throughput"]["learned"] for algo in RECIPES]
    assert scores == stored


def test_another_seed_gives_other_weights(runs, tmp_path):
    train(CELL, tmp_path, tiny(seed=1), QUICK)
    assert not torch.equal(weights(tmp_path), weights(runs / "scorer"))


@pytest.mark.parametrize("algo", ["scorer", "dqn"])
def test_the_weights_do_not_depend_on_the_scoring(runs, tmp_path, algo):
    train(CELL, tmp_path, tiny(algo), Protocol(episodes=3, slots=25, seed=9))
    assert str(load(tmp_path).model.get_parameters()) == str(
        load(runs / algo).model.get_parameters()
    )
    assert torch.equal(weights(tmp_path), weights(runs / algo))


@pytest.mark.usefixtures("rough")
def test_the_weights_do_not_depend_on_held_out_rows_nor_the_scale_on_one_row(tmp_path):
    def trained(name, faded):
        snr = reference.fading(CELL, 100)
        snr[faded] /= 100
        train(Scenario(trace=snr), tmp_path / name, tiny())
        return weights(tmp_path / name), float(load(tmp_path / name).model.policy.unit)

    plain_weights, unit = trained("plain", slice(0))
    faded_weights, faded_unit = trained("held-out rows faded", slice(70, None))
    assert torch.equal(plain_weights, faded_weights)
    assert unit == faded_unit
    _, unit_with_one_faded_row = trained("one row faded", 0)
    assert unit_with_one_faded_row == pytest.approx(unit, rel=0.03)


def test_validation_shares_no_channel_with_scoring():
    seen = []

    class Watcher:
        def predict(self, obs):
            seen.extend(row[:7].tobytes() for row in obs)
            return np.zeros(len(obs), int)

    QUICK.play(Watcher(), CELL)
    QUICK.validate(Watcher(), CELL)
    assert len(set(seen)) == len(seen) == 1000


@pytest.mark.parametrize("algo", RECIPES)
def test_a_resumed_run_equals_an_unbroken_one(runs, tmp_path, monkeypatch, algo):
    def interrupt(stage, done, total):
        if stage == "Training":  # the last checkpoint falls well before the last log
            monkeypatch.setattr(monitor, "CHECKPOINT_SECONDS", 0 if 1000 < done < 1600 else 1e9)
            if done > 3000:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(CELL, tmp_path, tiny(algo), QUICK, report=interrupt)
    assert 1000 < load(tmp_path).model.num_timesteps < 1600
    resume(tmp_path)
    assert torch.equal(weights(tmp_path), weights(runs / algo))
    assert curves(tmp_path) == curves(runs / algo)
    rates = [rate for _, rate in curves(tmp_path)["train/learning_rate"]]
    assert rates == sorted(rates, reverse=True)
    assert rates[-1] < rates[0] / 5


@pytest.mark.usefixtures("rough")
def test_a_resumed_run_restarts_its_channels_as_an_unbroken_one(tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if stage == "Training" and done > 2000:
            raise KeyboardInterrupt

    cell = Scenario(trace=reference.fading(CELL, 100), trace_window=10)
    protocol = Protocol(2)
    train(cell, tmp_path / "whole", tiny(), protocol)
    monkeypatch.setattr(monitor, "CHECKPOINT_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        train(cell, tmp_path / "broken", tiny(), protocol, report=interrupt)
    resume(tmp_path / "broken")
    assert torch.equal(weights(tmp_path / "broken"), weights(tmp_path / "whole"))


def test_other_threads_leave_a_runs_weights_as_they_are(runs, tmp_path):
    training = threading.Event()
    agent = load(runs / "ppo")

    def report(stage, done, total):
        if stage == "Training":
            training.set()

    def meanwhile(work):
        assert training.wait(60)
        return work()

    others = [
        lambda: train(CELL, tmp_path / "dqn", tiny("dqn"), QUICK),
        lambda: [load(runs / "scorer", make_scenario("LargeCell-v0")) for _ in range(5)],
        lambda: evaluate(agent, CELL, 2, 200, deterministic=False),
    ]
    with ThreadPoolExecutor(len(others)) as pool:
        results = pool.map(meanwhile, others)
        train(CELL, tmp_path / "scorer", tiny(), QUICK, report=report)
        list(results)
    for algo in ("scorer", "dqn"):
        assert torch.equal(weights(tmp_path / algo), weights(runs / algo))


@pytest.mark.parametrize("sequence", [tuple, deque, UserList, np.array])
@pytest.mark.parametrize("mapping", [MappingProxyType, ChainMap])
def test_settings_take_any_sequence_and_mapping(sequence, mapping):
    given = TrainSettings("ppo", hyperparameters=mapping({"net_arch": sequence([8, 4])}))
    plain = TrainSettings("ppo", hyperparameters={"net_arch": [8, 4]})
    assert json.dumps(given.resolved()) == json.dumps(plain.resolved())


def test_resume_after_kill(marc, tmp_path, warm_processes):
    code = (
        "from agents.learned import monitor; from agents.cli import main;"
        "monitor.CHECKPOINT_SECONDS = 0; main(flags)"
    )
    flags = ["train", "--steps", "80000", "--slots", "10", "--episodes", "5", "--out", "run"]
    context = warm_processes.get_context("spawn")
    process = context.Process(target=exec, args=(code, {"flags": flags}), daemon=True)
    process.start()
    while not (tmp_path / "run/checkpoint.zip").exists() and process.is_alive():
        time.sleep(0.01)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert "--resume" in marc(*flags)[2]
    assert "seed was 0, is now 1" in marc(*flags, "--resume", "--seed", "1")[2]
    assert marc(*flags, "--resume")[0] == 0
    steps = [step for step, _ in curves(tmp_path / "run")["rollout/throughput"]]
    assert steps == list(range(4096, 81_921, 4096))


def test_a_run_is_never_overwritten(runs):
    before = (runs / "ppo/result.json").read_bytes()
    with pytest.raises(InputError, match="never overwritten"):
        train(CELL, runs / "ppo", tiny(), QUICK)
    assert (runs / "ppo/result.json").read_bytes() == before


def test_a_run_that_is_in_use_is_not_resumed(runs):
    before = (runs / "ppo/result.json").read_bytes()
    with locked(runs / "ppo"), pytest.raises(InputError, match="in use"):
        resume(runs / "ppo")
    assert (runs / "ppo/result.json").read_bytes() == before


@pytest.mark.parametrize(
    ("file", "spoil", "message"),
    [
        ("config.json", lambda data: data[:50], "config.json is damaged"),
        ("config.json", lambda data: data.replace(b'"envs"', b'"nevs"'), "damaged.*nevs"),
        ("config.json", lambda data: data.replace(b'version": 1', b'version": 9'), "reads 1"),
        ("model.zip", lambda data: data[:-99], "model.zip is damaged"),
    ],
)
def test_a_damaged_run_is_named(runs, marc, tmp_path, file, spoil, message):
    path = shutil.copytree(runs / "ppo", tmp_path / "run") / file
    path.write_bytes(spoil(path.read_bytes()))
    status, _, error = marc("evaluate", "run")
    assert status == 2
    assert re.search(message, error)


def test_a_protocol_fits_itself_to_a_trace():
    cell = Scenario(trace=reference.fading(CELL, 350), trace_window=100)
    assert Protocol().fitted(cell) == Protocol(episodes=3, slots=100)
    assert Protocol(slots=999).fitted(cell.replace(trace_window=None)) == Protocol(1, 350)
    with pytest.raises(InputError, match="raise trace_window"):
        Protocol(slots=200).fitted(cell)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "file"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "old")]


def test_the_scorer_does_well_in_a_larger_cell_than_it_trained_on(tmp_path):
    train(CELL, tmp_path, TrainSettings(steps=80_000), QUICK)
    large = make_scenario("LargeCell-v0")
    assert evaluate(load(tmp_path, large, horizon=500), large, 50, 500).throughput > 0.97 * 1.873


def test_an_mlp_refuses_a_larger_cell(runs):
    with pytest.raises(InputError, match="9 outputs"):
        load(runs / "ppo", make_scenario("LargeCell-v0"))


def test_a_cell_with_too_many_actions_is_not_trained_on(tmp_path):
    with pytest.raises(LimitError, match="45,880 actions"):
        train(Scenario(gains_db=[0] * 65, k_relay=3, k_base=4), tmp_path / "large")


@pytest.mark.usefixtures("rough")
def test_a_trace_run_is_scored_on_held_out_rows_and_outlives_the_file(tmp_path):
    snr = reference.fading(CELL, 100)
    snr[70:] = [0, 0, 0, 1, 2, 0, 0]
    np.save(tmp_path / "walk.npy", snr)
    cell = Scenario(trace=tmp_path / "walk.npy", trace_unit="linear")
    result = train(cell, tmp_path / "run", tiny())
    assert result["trace_rows"] == {"trained": [0, 70], "scored": [70, 100]}
    assert result["throughput"]["direct"] == pytest.approx(2)
    assert result["bounds"]["hindsight"]["value"] == pytest.approx(2)
    assert "optimal" not in result["throughput"]
    assert "share_of_optimum" not in result
    assert load(tmp_path / "run").model.marc["scenario"]["trace"].startswith("70x7")
    (tmp_path / "walk.npy").unlink()
    agent = load((tmp_path / "run").rename(tmp_path / "moved"))
    assert agent.horizon == 30
    assert evaluate(agent, agent.scenario, 1).throughput == result["throughput"]["learned"]


@NEEDS_FORK
def test_a_curve_that_is_played_on_a_spare_core_is_the_same(tmp_path, monkeypatch):
    fewer_points(monkeypatch, 12)
    monkeypatch.setattr("agents.support.work_queue._QUEUED", 6)  # so few that some points must wait
    cell = make_scenario("MaxLink-v0", buffer_size=2)
    results = [
        train(cell, tmp_path / str(spare), tiny(), Protocol(8, 20), spare_cores=spare)
        for spare in (0, 1)
    ]
    alone = [point["throughput"] for point in results[0]["training"]["curve"]]
    beside = [point["throughput"] for point in results[1]["training"]["curve"]]
    assert alone == beside
    assert len(set(alone)) > 1
    assert results[0] | {"training": None} == results[1] | {"training": None}
    assert curves(tmp_path / "0") == curves(tmp_path / "1")


@pytest.mark.parametrize("algo", ["ppo", "maskable_ppo", "dqn"])
def test_the_optimiser_has_the_settings_that_sb3_would_give_it(algo):
    model = build_model(Scenario(), tiny(algo).resolved(), 10)
    theirs = type(model)("MlpPolicy", model.env, learning_rate=model.learning_rate)
    assert model.policy.optimizer.defaults == theirs.policy.optimizer.defaults


def hold_up_the_spare_core(patch, wait):
    """A copy of this process calls `wait` before a curve's point."""
    ours = multiprocessing.parent_process()
    validate = Validation.scalars

    def late(*arguments):
        if multiprocessing.parent_process() is not ours:
            wait()
        return validate(*arguments)

    patch.setattr(Validation, "scalars", late)


@NEEDS_FORK
def test_a_slow_point_puts_a_checkpoint_off_but_not_for_ever(tmp_path, monkeypatch):
    released = multiprocessing.get_context("fork").Event()
    clock = [0.0]
    saved = []

    def now():
        clock[0] += 1e-6
        return clock[0]

    def tick(stage, done, total):
        if stage == "Training" and done:
            saved.append((tmp_path / "checkpoint.zip").exists())
            clock[0] += 1.2 * monitor.CHECKPOINT_SECONDS
            if len(saved) == 2:
                threading.Timer(0.1, released.set).start()

    hold_up_the_spare_core(monkeypatch, lambda: released.wait(20))
    monkeypatch.setattr(monitor, "time", SimpleNamespace(perf_counter=now))
    train(CELL, tmp_path, tiny(), QUICK, report=tick, spare_cores=1)
    assert saved[:3] == [False, False, True]


@NEEDS_FORK
@pytest.mark.parametrize("when", [("Training", 512), ("Scoring the learner", 0)])
def test_an_interrupted_run_frees_its_spare_core_and_resumes(runs, tmp_path, monkeypatch, when):
    def interrupt(stage, done, total):
        if (stage, done) == when:
            raise KeyboardInterrupt

    before = set(multiprocessing.active_children())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if when[0] == "Training":
            hold_up_the_spare_core(patch, lambda: time.sleep(60))
        train(CELL, tmp_path, tiny(), QUICK, report=interrupt, spare_cores=1)
    assert set(multiprocessing.active_children()) <= before
    assert resume(tmp_path, spare_cores=1)["throughput"] == resume(runs / "scorer")["throughput"]
