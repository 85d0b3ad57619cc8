"""A user's learner in the benchmark, and a user's training script with our scores."""

import functools
import json
import textwrap
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import reference
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import agents
from agents.experiments.agent_arguments import OwnLearner, parse_learner
from agents.experiments.jobs import Job
from agents.sb3.vec_wrappers import Clock
from agents.scoring.protocol import Protocol
from marc_env import InputError, InputWarning, MarcVectorEnv, Scenario, make_scenario

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
CELL = make_scenario("SmallBuffer-v0")
QUICK = Protocol(episodes=8, slots=25)
SCORING = ["--env", "SmallBuffer-v0", "--episodes", "20", "--slots", "25"]


def scalars(folder, tag):
    return [(e.step, e.value) for e in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def run_cell(learn, folder, scenario=CELL, steps=100):
    Job("cell", scenario, QUICK, OwnLearner("mine", learn, steps), 3).run(folder)
    return json.loads((folder / "cell.json").read_text())


@pytest.mark.usefixtures("no_figure_files")
def test_the_examples_learn_and_a_failing_seed_costs_no_other(marc, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    (tmp_path / "moody.py").write_text(
        textwrap.dedent("""
        import os, agents
        def learn(scenario, seed, steps, report):
            if seed == 1 and not os.path.exists("mended"):
                raise RuntimeError("out of luck")
            return agents.MyopicPolicy(scenario)
        """)
    )
    (tmp_path / "brief.py").write_text(
        textwrap.dedent("""
        from sb3_contrib import TRPO
        from agents import MarcVecEnv
        def learn(run):  # its steps are the dearest, and half will do
            env = MarcVecEnv(run.make_env(128), full_infos=False)
            model = TRPO("MlpPolicy", env, n_steps=32, batch_size=1024, gae_lambda=0.8)
            return model.learn(run.steps // 2, run.callback())
        """)
    )
    names = ["trpo=brief:learn", "ac=actor_critic:learn", "moody=moody:learn"]
    command = ["benchmark", *(f"--learner={name}" for name in names), *SCORING]
    command += ["--steps", "40k", "--seeds", "2", "--jobs", "1", "--out", "run"]
    status, printed, _ = marc(*command)
    assert status == 1
    assert "moody / seed 1: RuntimeError: out of luck" in printed
    finished = {path: path.read_bytes() for path in tmp_path.glob("run/cells/**/cell.json")}
    assert len(finished) == 6

    (tmp_path / "mended").touch()
    assert marc(*command)[0] == 0
    assert all(path.read_bytes() == content for path, content in finished.items())
    rows = {r["agent"]: r for r in json.loads((tmp_path / "run/results.json").read_text())["rows"]}
    assert "scorer" not in rows
    assert rows["moody"]["throughput"] == rows["myopic"]["throughput"]
    for name in ("trpo", "ac"):
        low, high = rows[name]["share_of_bound_interval"]
        assert low < rows[name]["share_of_bound"] < high
        assert rows[name]["seeds"] == [0, 1]
        assert rows[name]["throughput"] > rows["myopic"]["throughput"]
        folder = tmp_path / f"run/cells/SmallBuffer-v0/{name}/seed-0"
        points = [(p["steps"], pytest.approx(p["throughput"])) for p in rows[name]["curves"][0]]
        assert scalars(folder, "eval/throughput") == points
        assert len(points) >= 5
    assert "steps was 40000, is now 5" in marc(*command, "--steps", "5")[2]


def test_time_spent_in_report_is_not_training_time(tmp_path, monkeypatch):
    now = [0.0]
    told = []
    monkeypatch.setattr("agents.learned.recorder.perf_counter", lambda: now[0])

    class Slow:
        def predict(self, obs):
            now[0] += 1000
            return np.zeros(len(obs), int)

    def learn(scenario, seed, steps, report):
        for step in (10, 20):
            now[0] += 2
            told.append(report(Slow(), step))
        now[0] += 3
        return Slow()

    training = run_cell(learn, tmp_path)["training"]
    assert [(p["steps"], p["seconds"]) for p in training["curve"]] == [(10, 2), (20, 4)]
    assert training["seconds"] == 7
    assert told == [QUICK.validate(Slow(), CELL).throughput] * 2


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.usefixtures("rough")
def test_a_learner_meets_nothing_that_it_is_scored_on(tmp_path, traced):
    scenario = Scenario(trace=reference.fading(CELL, 100)) if traced else CELL
    seen = set()
    before = set()

    class Watcher:
        def predict(self, obs):
            seen.update(row[:7].tobytes() for row in obs)
            return np.zeros(len(obs), int)

    def learn(given, seed, steps, report):
        if traced:
            held = given.trace if given.trace.base is None else given.trace.base
            assert np.array_equal(held, scenario.trace[:70])
        Watcher().predict(MarcVectorEnv(8, given).reset(seed=0)[0])
        report(Watcher(), steps)
        before.update(seen)
        seen.clear()
        return Watcher()

    run_cell(learn, tmp_path, scenario)
    after = set(seen)
    seen.clear()
    agents.evaluate(Watcher(), agents.split_trace(scenario)[1], QUICK.episodes, QUICK.slots)
    assert len(seen) >= 25
    assert len(before) >= 25
    assert seen <= after
    assert not seen & before


@pytest.mark.parametrize(
    ("learn", "message"),
    [
        (lambda scenario: None, r"must take \(scenario, seed, steps, report\)"),
        (lambda *_: None, "must return the trained agent"),
        (lambda cell, seed, steps, report: report(5, agents.DirectPolicy(cell)), "report's step"),
        (lambda cell, seed, steps, report: report(cell, 5), "no predict method"),
    ],
)
def test_a_learners_mistakes_are_named(tmp_path, learn, message):
    with pytest.raises(InputError, match=message):
        run_cell(learn, tmp_path)


def native(envs=4):
    return agents.MarcVecEnv(MarcVectorEnv(envs, CELL, 25))


SHORT = {"n_steps": 32, "n_epochs": 2}
MODELS = {
    "normalised": lambda **more: PPO("MlpPolicy", VecNormalize(native()), **SHORT, **more),
    "masked": lambda **more: MaskablePPO("MlpPolicy", native(), **SHORT, **more),
    "recurrent": lambda **more: RecurrentPPO(
        "MlpLstmPolicy", native(), **SHORT, policy_kwargs={"lstm_hidden_size": 8}, **more
    ),
    "clock": lambda **more: PPO("MlpPolicy", VecNormalize(Clock(native(), 25)), **SHORT, **more),
    "off-policy": lambda **more: DQN("MlpPolicy", native(), buffer_size=500, **more),
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_callback_logs_the_true_share_and_leaves_training_alone(tmp_path, kind):
    callback = agents.ScoreCallback(CELL, every=128, protocol=QUICK)
    model = MODELS[kind](seed=0, tensorboard_log=str(tmp_path)).learn(256, callback)
    plain = MODELS[kind](seed=0).learn(256)
    assert all(map(torch.equal, model.policy.parameters(), plain.policy.parameters()))

    (folder,) = tmp_path.iterdir()
    steps, shares = zip(*scalars(folder, "eval/share_of_optimum"), strict=True)
    own, best = (QUICK.validate(each, CELL) for each in (model, agents.OptimalPolicy(CELL, 25)))
    assert steps == (0, 128, 256)
    assert shares[-1] == pytest.approx(own.throughput / best.throughput)
    assert callback.curve[-1]["benchmark/share_of_bound"] == pytest.approx(shares[-1])
    if kind == "masked":
        assert callback.curve[-1]["eval/ineligible"] == 0


def test_a_model_with_a_clock_is_scored_on_what_it_would_see_in_training():
    env = Clock(native(1), 25)
    model = PPO("MlpPolicy", env)
    shown = []
    model.predict = lambda obs: shown.append(obs[0, -1]) or np.zeros(len(obs), int)
    card = agents.score(model, CELL, episodes=2, slots=25)
    clock = [env.reset()[0, -1], *(env.step(np.zeros(1, int))[0][0, -1] for _ in range(24))]
    assert shown == clock
    assert card["sees_clock"] == ["agent"]


def test_score_is_the_table_of_marc_evaluate(marc, tmp_path):
    _, printed, _ = marc("evaluate", "--agent", "mine=myopic", *SCORING, "--out", "scores.json")
    stored = json.loads((tmp_path / "scores.json").read_text())
    for scenario in (CELL, "SmallBuffer-v0", gym.make("marc/SmallBuffer-v0"), native()):
        card = agents.score({"mine": agents.MyopicPolicy(CELL)}, scenario, 20, 25)
        assert card["share_of_bound"] == stored["share_of_bound"]
    assert str(card).split() == printed.split()
    wrapped = make_vec_env(lambda: gym.make("marc/SmallBuffer-v0"))
    assert agents.score("mml", wrapped, 20, 25)["scenario"] == stored["scenario"]


def test_a_name_stays_text_in_a_notebook():
    page = agents.score({"<b>[red]x": agents.DirectPolicy(CELL)}, CELL, 2, 25)
    assert "&lt;b&gt;[red]x" in page._repr_html_()
    assert "<b>[red]x" in str(page)


@pytest.mark.parametrize("name", ["optimal", "tuned"])
def test_the_name_of_a_baseline_is_refused(name):
    cell = make_scenario("Traffic-v0")
    with pytest.raises(InputError, match=r"is taken by a baseline: .*'NAME': agent"):
        agents.score({name: agents.DirectPolicy(cell)}, cell)


def test_swapped_arguments_of_score_are_refused():
    with pytest.raises(InputError, match="neither a Scenario"):
        agents.score(CELL, agents.DirectPolicy)


def model_under(wrapper, *arguments):
    return PPO("MlpPolicy", wrapper(gym.make("marc/SmallBuffer-v0"), *arguments))


def test_a_model_scored_without_its_normalisation_is_refused():
    with pytest.raises(InputError, match="NormalizeObservation"):
        agents.score(model_under(gym.wrappers.NormalizeObservation), CELL, 2, 5)


def test_a_model_scored_without_its_transformation_gets_a_warning():
    with pytest.warns(InputWarning, match="TransformObservation"):
        agents.evaluate(model_under(gym.wrappers.TransformObservation, np.sqrt, None), CELL, 2, 5)


def test_a_model_scored_without_its_frame_stack_is_refused():
    with pytest.raises(InputError, match="VecFrameStack"):
        agents.score(PPO("MlpPolicy", VecFrameStack(native(), 2)), CELL, 2, 5)


def test_a_partial_is_known_by_its_arguments():
    def learn(scenario, seed, steps, report, rate, helper): ...

    def source(rate):
        return OwnLearner("mine", functools.partial(learn, rate=rate, helper=object())).source

    assert source(0.1) == source(0.1) != source(0.2)


def test_an_edit_to_a_module_that_a_learner_imports_is_noticed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "outer.py").write_text("from inner import price\ndef learn(*_): return price()\n")
    (tmp_path / "inner.py").write_text("def price(): return 0.9\n")
    before = parse_learner("outer:learn").identity()
    assert parse_learner("outer:learn").identity() == before
    (tmp_path / "inner.py").write_text("def price(): return 0.25\n")
    assert parse_learner("outer:learn").identity() != before


def test_the_set_up_before_a_report_of_step_0_is_no_training_time(tmp_path, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("agents.learned.recorder.perf_counter", lambda: clock[0])

    def learn(scenario, seed, steps, report):
        agent = agents.MyopicPolicy(scenario)
        for step, seconds in ((0, 4.0), (steps, 1.5)):
            clock[0] += seconds
            report(agent, step)
        return agent

    curve = run_cell(learn, tmp_path)["training"]["curve"]
    assert [point["seconds"] for point in curve] == [0, 1.5]


def test_a_learner_given_as_an_agent_is_pointed_to_its_flag(marc):
    Path("a_learner.py").write_text("def learn(run):\n    pass\n")
    status, _, error = marc("benchmark", "--agent", "a_learner:learn", "--out", "out")
    assert status == 2
    assert "--learner" in error
