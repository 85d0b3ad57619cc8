"""Users' own rewards and observations, given as Gymnasium wrappers."""

import copy
import json
import re
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from small_runs import curves, tiny, weights
from stable_baselines3 import PPO

import agents
from agents import Protocol
from agents.scoring.episodes.setting import evaluation_channels
from agents.scoring.statistics import difference_interval
from marc_env import InputError, InputWarning, MarcEnv, make_scenario

# With one rate, the optimum takes milliseconds.
PACKETS = {"k_relay": 1, "k_base": 1, "rates": [1], "buffer_size": 2}
CELL = make_scenario("StrongRelay-v0", **PACKETS)
FLAGS = shlex.split(
    "--env StrongRelay-v0 --k-relay 1 --k-base 1 --rates 1 --buffer-size 2 --episodes 4 --slots 12"
)
TINY = shlex.split("--steps 1024 --envs 16 --set batch_size=128")
pytestmark = pytest.mark.usefixtures("few_points")

OWN = """
import gymnasium as gym

class Same(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)

def stacked(env):
    return gym.wrappers.FrameStackObservation(env, 3)

normalised = gym.wrappers.NormalizeObservation
together = gym.wrappers.vector.NormalizeObservation

class LateReward(gym.RewardWrapper):
    slots = 0

    def reward(self, reward):
        self.slots += 1
        return reward - (self.slots > 100)

class Fragile(gym.RewardWrapper):
    def reward(self, reward):
        if self.unwrapped.buffer_size == 1:
            raise KeyError("no price")
        return -reward
"""


@pytest.fixture
def own(tmp_path, monkeypatch, no_figure_files):
    """A folder with the manual's examples and some more wrappers."""
    page = (Path(__file__).parents[2] / "docs/objectives.md").read_text("utf-8")
    for name, code in re.findall(r"```python\n# (\w+\.py)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(code)
    (tmp_path / "own.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    sys.modules.pop("own", None)  # a stored benchmark's learner has this name too
    yield tmp_path
    for name in ("own", "congestion", "fairness"):
        sys.modules.pop(name, None)


class Debt(gym.Wrapper):
    """It has a state, shows it, reads the masks and the users' bits, and pays at the end too."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))

    def reset(self, **keywords):
        obs, info = self.env.reset(**keywords)
        self.debt = 0.0
        return np.array([obs[0], self.debt], np.float32), info

    def step(self, action):
        choices = self.unwrapped.action_masks().sum()
        obs, bits, terminated, truncated, info = self.env.step(action)
        self.debt = 0.9 * self.debt + 0.3 - info["sent_by_user"][0]
        reward = bits - self.debt**2 + choices + 5 * truncated
        return np.array([obs[0], self.debt], np.float32), reward, terminated, truncated, info


class Reader:
    """Any change to an observation changes its actions."""

    def predict(self, obs):
        return (np.abs(obs.reshape(len(obs), -1).sum(axis=1)) * 3).astype(int) % len(CELL.actions)


def by_hand(wrap, act, episodes, slots):
    """Each scored episode's reward per slot, in an ordinary loop on a trace of its channels."""
    rewards = []
    for snr in evaluation_channels(CELL.replace(rates=None), episodes, slots + 1, 0):
        env = wrap(gym.wrappers.TimeLimit(MarcEnv(CELL.replace(trace=snr), per_user=True), slots))
        obs, _ = env.reset(seed=0)
        rewards.append(0.0)
        for _ in range(slots):
            obs, reward, *_ = env.step(act(env, obs))
            rewards[-1] += reward / slots
    return rewards


def reading(env, obs):
    return Reader().predict(obs[None])[0]


@pytest.fixture(scope="module")
def debt_env():
    return Debt(gym.make("marc/StrongRelay-v0", max_episode_steps=25, per_user=True, **PACKETS))


@pytest.fixture(scope="module")
def debt_card(debt_env):
    return agents.score(Reader(), debt_env, episodes=5)


def test_the_scored_reward_is_a_hand_written_loop_s(debt_card):
    expected = by_hand(Debt, reading, 5, 25)
    assert debt_card["episode_reward"]["agent"] == pytest.approx(expected)
    interval = stats.ttest_1samp(expected, 0).confidence_interval()
    assert debt_card["reward_interval"]["agent"] == pytest.approx(interval)


def test_a_baseline_earns_the_wrapper_s_reward_on_plain_observations(debt_card):
    def myopic(env, obs):
        inner = env.unwrapped
        plain = CELL.layout.write(inner.trace[inner._slot], inner._backlogs[0])
        return agents.MyopicPolicy(CELL).predict(plain)[0]

    assert debt_card["reward"]["myopic"] == pytest.approx(np.mean(by_hand(Debt, myopic, 5, 25)))


def test_a_wrapper_leaves_a_baseline_s_throughput_alone(debt_card):
    plain = agents.score([], CELL, 5, 25)
    assert debt_card["throughput"]["myopic"] == plain["throughput"]["myopic"]


def test_differences_are_to_the_baseline_with_the_best_reward(debt_card):
    baselines = {name: reward for name, reward in debt_card["reward"].items() if name != "agent"}
    assert debt_card["versus"] == max(baselines, key=baselines.get)


def test_the_results_lead_with_a_wrapper_s_reward_and_claim_no_bound(debt_card):
    text = repr(debt_card)
    assert text.index("Reward") < text.index("Bits/slot")
    assert "no bound is known" in text


def test_only_copies_of_the_given_environment_are_stepped(debt_env, debt_card):
    assert not hasattr(debt_env, "debt")


@pytest.mark.parametrize("cell", [CELL, CELL.replace(placements="random", users=1)])
@pytest.mark.usefixtures("rough")
def test_a_wrapper_that_changes_nothing_changes_no_score(cell):
    def vector(env):
        return gym.wrappers.vector.TransformReward(env, lambda reward: reward)

    ordinary = gym.wrappers.TransformReward(MarcEnv(cell), lambda reward: reward)
    plain = agents.score(["myopic"], cell, 7, 9)
    for card in (
        agents.score(["myopic"], ordinary, 7, 9),
        agents.score(["myopic"], cell, 7, 9, wrapper=vector),
        agents.score(["myopic"], vector(gym.make_vec("marc/Paper-v0", 3, scenario=cell)), 7, 9),
    ):
        assert card.pop("protocol")["wrapper"] in card["notes"].pop(0)
        assert card == {key: plain[key] for key in card}
    assert plain["reward"] == plain["throughput"]


@pytest.mark.parametrize("algo", ["scorer", "ppo"])
def test_nor_does_it_change_a_training(algo, own):
    for name, wrapper in (("plain", None), ("wrapped", "own:Same")):
        agents.train(CELL, own / name, tiny(algo), Protocol(3, 20, wrapper=wrapper))
    assert weights(own / "plain").equal(weights(own / "wrapped"))


@pytest.mark.parametrize(
    "wrap",
    [lambda env: gym.wrappers.FrameStackObservation(env, 3), gym.wrappers.NormalizeObservation],
)
def test_gymnasium_s_wrappers_score_as_they_play_and_stay_as_they_are(wrap):
    env = wrap(MarcEnv(CELL))
    model = PPO("MlpPolicy", env, n_steps=64, batch_size=64, n_epochs=1, seed=0).learn(64)
    before = copy.deepcopy(getattr(env, "obs_rms", None))

    def again(inner):
        twin = wrap(inner)
        twin.obs_rms = copy.deepcopy(before)
        return twin

    for agent, act in (
        (Reader(), reading),
        (model, lambda _, obs: model.predict(obs, deterministic=True)[0]),
    ):
        played = agents.evaluate(agent, env, 3, 30).episode_throughput
        assert played == pytest.approx(by_hand(again, act, 3, 30))
    callback = agents.ScoreCallback(model.get_env(), protocol=Protocol(2, 5))
    callback.init_callback(model)
    callback.on_training_start({}, {})
    assert len(callback.curve) == 1
    if before is not None:
        np.testing.assert_equal(vars(env.obs_rms), vars(before))


def test_a_lambda_that_holds_the_environment_gets_each_episode_s_own():
    def wrap(env):
        return gym.wrappers.TransformReward(env, lambda _: env.unwrapped.action_masks().sum())

    rewards = agents.evaluate(Reader(), wrap(MarcEnv(CELL)), 4, 20).episode_reward
    assert rewards == pytest.approx(by_hand(wrap, reading, 4, 20))
    assert len(set(rewards)) > 1


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (lambda env: gym.wrappers.TransformReward(env, lambda r: 1 / 0), "ZeroDivisionError"),
        (lambda env: gym.wrappers.TransformReward(env, lambda r: [r, r]), "reward has the shape"),
        (lambda env: gym.wrappers.TransformReward(env, lambda r: np.nan), "finite"),
        (lambda env: gym.wrappers.vector.TransformReward(env, np.mean), "reward has the shape"),
        (
            lambda env: gym.wrappers.TransformObservation(env, np.diff, None),
            r"shape \(7,\), not \(8,\)",
        ),
        (lambda env: gym.wrappers.TransformAction(env, lambda a: 0, None), "changes actions"),
        (lambda env: gym.wrappers.TimeLimit(env, 3), "ends an episode early"),
        (lambda env: gym.make("marc/Paper-v0"), "the environment that it gets"),
        (lambda env: None, "not None"),
        (Twice, "once"),
    ],
)
def test_a_bad_wrapper_is_named(wrap, cause):
    with pytest.raises(InputError, match=f"the wrapper {wrap.__name__} failed: .*{cause}"):
        agents.score("myopic", CELL, 2, 8, wrapper=wrap)


def test_a_wrapper_that_fails_costs_no_other_job(marc, own):
    flags = [x for x in FLAGS if x not in ("--buffer-size", "2")]
    flags += ["--vary", "buffer_size=1,2", "--wrapper", "own:Fragile", "--agent", "direct"]
    status, out, _ = marc("sweep", *flags, "--versus", "random", "--jobs", 1, "--out", "out")
    assert status == 1
    assert "own:Fragile failed: KeyError: 'no price' (line " in out
    rows = json.loads((own / "out/results.json").read_text())["rows"]
    assert {row["scenario"] for row in rows} == {"buffer_size=2"}
    assert "random (paired)" in out
    assert all(row["reward"] == pytest.approx(-row["throughput"]) for row in rows)
    assert out.index("reward-vs-") < out.index("throughput-vs-") < out.index("fairness-vs-")


def test_a_run_records_its_wrapper_and_trains_on_from_there(marc, own):
    wrapped = (*FLAGS, *TINY, "--wrapper", "fairness:ProportionalFair")
    status, _, error = marc("train", *wrapped, "--out", "refused")
    assert status == 2
    assert "plain learner" in error
    assert not (own / "refused").exists()
    assert marc("train", *wrapped, "--algo", "maskable_ppo", "--clock", "--out", "run")[0] == 0
    result = json.loads((own / "run/result.json").read_text())
    assert min(curves(own / "run")) == "benchmark/reward"

    assert marc("evaluate", "run", "--out", "again.json")[0] == 0
    assert json.loads((own / "again.json").read_text())["reward"] == result["reward"]
    for other in (("--wrapper", "none"), FLAGS, ("--wrapper", "own:stacked")):
        status, _, error = marc("evaluate", "run", *other)
        assert status == 2
        assert "fairness:ProportionalFair" in error
    assert marc("render", "run", "--policy")[0] == 2

    assert marc("train", "--from", "run", "--set", "learning_rate=0", "--out", "more")[0] == 0
    assert weights(own / "more").equal(weights(own / "run"))
    assert json.loads((own / "more/config.json").read_text())["training"]["seed"] == 1
    status, _, error = marc("train", "--from", "run", "--wrapper", "own:stacked", "--out", "x")
    assert status == 2
    assert "another network" in error

    del sys.modules["fairness"]
    assert agents.load(own / "run").trained_under == "fairness:ProportionalFair"
    assert "fairness" not in sys.modules


def test_an_interrupted_run_under_a_wrapper_ends_as_an_unbroken_one(own, monkeypatch):
    protocol = Protocol(3, 20, wrapper="own:stacked")
    whole = agents.train(CELL, own / "whole", tiny("ppo"), protocol)
    monkeypatch.setattr("agents.learned.monitor.CHECKPOINT_SECONDS", 0)

    def interrupt(stage, done, total):
        if stage == "Training" and done >= 2048:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        agents.train(CELL, own / "broken", tiny("ppo"), protocol, report=interrupt)
    assert agents.resume(own / "broken")["throughput"] == whole["throughput"]
    assert weights(own / "broken").equal(weights(own / "whole"))


def test_a_scorer_trains_further_on_another_scenario(tmp_path):
    agents.train(CELL, tmp_path / "first", tiny(), Protocol(2, 10))
    still = tiny().changed(hyperparameters={"learning_rate": 0})
    other = make_scenario("MaxLink-v0", buffer_size=2)
    card = agents.train(other, tmp_path / "next", still, Protocol(2, 10), start=tmp_path / "first")
    assert weights(tmp_path / "next").equal(weights(tmp_path / "first"))
    assert card["from"]["steps"] == 4096


def test_report_returns_the_validation_reward(own, rough):
    def learn(scenario, seed, steps, report):
        agent = agents.MyopicPolicy(scenario)
        (own / "told").write_text(repr(report(agent, 1)))
        return agent

    protocol = Protocol(4, 12, wrapper="congestion:Congestion")
    summary = agents.run_benchmark(
        CELL, learn, own / "out", seeds=[0, 1], protocol=protocol, jobs=1, versus="agent"
    )
    expected = agents.evaluate(
        "myopic", CELL, 4, 12, purpose="validation", wrapper="congestion:Congestion"
    )
    assert float((own / "told").read_text()) == expected.reward < expected.throughput
    myopic = next(row for row in summary["rows"] if row["agent"] == "myopic")
    assert myopic["difference"] == {"mean": pytest.approx(0), "interval": pytest.approx((0, 0))}
    mine = next(row for row in summary["rows"] if row["agent"] == "agent")
    assert mine["outage_interval"] == myopic["outage_interval"]  # of too few outages for a mean
    assert "Reward per slot, with no percentage" in (own / "out/report.html").read_text()
    with pytest.raises(InputError, match="other settings"):
        agents.run_benchmark(CELL, learn, own / "out", protocol=Protocol(4, 12))


def test_an_unknown_versus_is_refused(rough):
    with pytest.raises(InputError, match="versus"):
        agents.score("myopic", CELL, versus="nobody")


def test_a_model_that_is_scored_without_its_wrapper_says_so():
    env = gym.wrappers.TransformObservation(MarcEnv(CELL), lambda obs: obs / 4, None)
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8)
    with pytest.warns(InputWarning, match="TransformObservation"):
        agents.evaluate(model, gym.wrappers.ClipReward(MarcEnv(CELL), 0, 0.5), 2, 3)


@pytest.mark.parametrize("seeds", [(3, 1), (3, 3), (5, 2)])
def test_the_paired_difference_covers_over_seeds_too(seeds):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(1000):
        channels = rng.normal(0, 5, 30)
        a, b = (channels + rng.normal(0, 1, (n, 30)) + rng.normal(0, n > 1, (n, 1)) for n in seeds)
        low, high = difference_interval(a + 2, b)
        covered.append(low <= 2 <= high)
    assert np.mean(covered) >= 0.94
    assert high - low < 40


@pytest.mark.parametrize("name", ["normalised", "together"])
def test_a_run_is_scored_with_the_statistics_that_it_trained_with(name, own):
    protocol = Protocol(3, 12, wrapper=f"own:{name}")
    card = agents.train(CELL, own / "run", tiny("ppo").changed(envs=32), protocol)
    agent = agents.load(own / "run")
    seen = []
    assert protocol.play(agent, CELL).throughput == card["throughput"]["learned"]
    predict = agent.predict
    agent.predict = lambda obs: seen.append(obs) or predict(obs)
    protocol.play(agent, CELL)
    (statistics,) = agent.model.marc["statistics"]
    first = CELL.layout.write(evaluation_channels(CELL.replace(rates=None), 3, 1, 0)[:, 0])
    expected = (first - statistics["mean"]) / np.sqrt(statistics["var"])
    assert statistics["count"] > 100
    assert seen[0] == pytest.approx(expected, abs=0.2)
    with pytest.warns(InputWarning, match="but gets those of"):
        agents.evaluate(
            agent, gym.wrappers.TransformObservation(MarcEnv(CELL), np.negative, None), 2, 2
        )


def test_a_model_that_never_met_the_wrapper_says_so():
    model = PPO("MlpPolicy", MarcEnv(CELL), n_steps=8, batch_size=8)
    with pytest.warns(InputWarning, match="lacks the wrapper"):
        agents.evaluate(model, CELL, 2, 3, wrapper=gym.wrappers.NormalizeObservation)


def test_a_reward_that_changes_only_late_stops_the_scorer_too(own):
    with pytest.raises(InputError, match="plain learner"):
        agents.train(CELL, own / "run", tiny(), Protocol(2, 110, wrapper="own:LateReward"))
    assert not (own / "run").exists()


def test_a_wrapper_can_read_the_episode_s_length():
    def paid_for_time(env):
        return gym.wrappers.TransformReward(env, lambda _: env.spec.max_episode_steps)

    assert agents.evaluate("myopic", CELL, 2, 7, wrapper=paid_for_time).reward == 7
    time_aware = agents.evaluate(Reader(), CELL, 2, 7, wrapper=gym.wrappers.TimeAwareObservation)
    assert time_aware.slots == 7


def test_a_learner_beats_the_throughput_optimum_on_the_fair_reward(own, rough):
    cell = make_scenario("SmallBuffer-v0", gains_db=[-16, -9, -4, -22, -14, -8, 0])
    protocol = Protocol(30, 200, wrapper="fairness:ProportionalFair")
    card = agents.train(cell, own / "run", agents.TrainSettings("ppo", 200_000), protocol)
    assert card["versus"] == "optimal"
    assert card["difference"]["learned"]["interval"][0] > 0
    assert card["fairness"]["learned"] > card["fairness"]["optimal"]
    assert card["throughput"]["learned"] < card["throughput"]["optimal"]


def test_a_run_opens_without_the_modules_of_its_channel_and_wrapper(marc, own, rough):
    (own / "gone.py").write_text(
        f"{OWN}\nclass Flat:\n    def draw(self, rng, mean_snr, slots, envs, state):\n"
        "        return mean_snr * rng.random((slots, envs, len(mean_snr))), None, None\n"
    )
    named = ("--channel", "gone:Flat", "--wrapper", "gone:Same")
    assert marc("train", *FLAGS, *TINY, *named, "--out", "run")[0] == 0
    (own / "gone.py").unlink()
    del sys.modules["gone"]
    status, _, error = marc("evaluate", "run")
    assert status == 2
    assert "gone" in error
    assert marc("evaluate", "run", "--channel", "none", "--wrapper", "none")[0] == 0
