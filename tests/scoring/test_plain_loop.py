"""A score is what the plain loop gives through the user's wrappers, or a refusal.

Only a stack with a wrapper of `REFUSED` may be refused here, and it must be.
"""

import functools
import json
import random
import sys
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import users_wrappers as own
from scipy import stats
from scoring_reference import Played, loop, scored_channels, single_env, vector_env
from stable_baselines3.common.vec_env import DummyVecEnv
from users_wrappers import SLOTS, Reader, stacked

import agents
from marc_env import InputError, MarcEnv, make_scenario

# With one rate, the optimum takes milliseconds.
FIXED = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=2)
PLACED = FIXED.replace(placements=[FIXED.gains_db, np.add(FIXED.gains_db, 3)])
FEW, MANY = 7, 32  # episodes: enough for equality, and for a distribution
VECTOR_SIZE = 3


def by_evaluate(given, episodes, slots, wrapper):
    played = agents.evaluate(Reader(), given, episodes, slots, wrapper=wrapper)
    return Played(played.rewards, played.episode_throughput)


def by_score(given, episodes, slots, wrapper):
    return in_card(agents.score(Reader(), given, episodes, slots, wrapper=wrapper))


def in_card(card):
    bits = card["episode_throughput"]["agent"]
    return Played(card["episode_reward"]["agent"] or bits, bits)


def by_callback(given, episodes, slots, wrapper):
    """A curve has only the means."""
    model = Reader()
    model.num_timesteps = 0
    model.logger = mock.Mock()
    callback = agents.ScoreCallback(given, protocol=agents.Protocol(episodes, slots, 0, wrapper))
    callback.init_callback(model)
    callback.on_training_start({}, {})
    (point,) = callback.curve
    bits = point["eval/throughput"]
    return Played([point.get("eval/reward", bits)], [bits])


@pytest.fixture
def by_command(marc, tmp_path, monkeypatch):
    def run(cell, episodes, slots, wrapper):
        (names,) = wrapper.args
        module = f"from users_wrappers import *\ndef wrap(env): return stacked({names}, env)\n"
        (tmp_path / "drawn_stack.py").write_text(module)
        keywords = {key: x for key, x in cell.keywords().items() if x is not None}
        if cell.placements is not None:
            del keywords["gains_db"]
        lines = [f"{key} = {json.dumps(np.asarray(x).tolist())}" for key, x in keywords.items()]
        (tmp_path / "cell.toml").write_text("\n".join(lines))
        status, _, error = marc(
            *("evaluate", "--scenario", "cell.toml", "--episodes", episodes, "--slots", slots),
            *("--agent", "agent=drawn_stack:Reader", "--wrapper", "drawn_stack:wrap"),
            *("--out", "card.json"),
        )
        if status:
            raise InputError(error)
        return in_card(json.loads((tmp_path / "card.json").read_text()))

    monkeypatch.syspath_prepend(tmp_path)
    yield run
    sys.modules.pop("drawn_stack", None)


@pytest.fixture(autouse=True)
def short_previews_and_seeded_generators(monkeypatch):
    monkeypatch.setattr("agents.scoring.wrappers.preview.LONGEST_EPISODE", 50)
    random.seed(0)
    np.random.seed(0)


def require_the_loop_s(names, entry=by_evaluate, cell=FIXED, as_factory=False, episodes=None):
    """Score under a stack, given around an environment or as a factory, and compare."""
    draws = bool(set(names) & {*own.DRAWING, *own.VECTOR_DRAWING})
    episodes = episodes or (MANY if draws else FEW)
    channels = scored_channels(cell, episodes, SLOTS, validation=entry is by_callback)
    # A factory's environment ends its episodes itself. Otherwise the stack's limit is the shorter.
    limit = 50 if set(names) & own.TIME_LIMITS and not as_factory else SLOTS

    def make():
        if names[0] not in own.VECTOR_EXACT | own.VECTOR_DRAWING:
            return stacked(names, single_env(cell, limit))
        size = channels.snr.shape[1] if as_factory else VECTOR_SIZE
        return stacked(names, vector_env(cell, limit, size))

    def scored():
        if as_factory:
            return entry(cell, episodes, SLOTS, functools.partial(stacked, names))
        return entry(make(), episodes, None, None)

    if set(names) & set(own.REFUSED):
        with pytest.raises(InputError, match=r"changes\sactions|each\sreset\son\sonce"):
            scored()
    else:
        require_agreement(scored(), loop(Reader(), make(), channels), draws)


def require_agreement(result, expected, draws=False):
    has_only_means = len(result.rewards) < len(expected.rewards)
    bits, rewards = expected.throughputs, expected.rewards
    if has_only_means:
        bits, rewards = [np.mean(bits)], [np.mean(rewards)]
    assert result.throughputs == pytest.approx(bits)
    if not draws:
        assert result.rewards == pytest.approx(rewards)
    elif has_only_means:
        error = np.sqrt(2) * stats.sem(expected.rewards)
        assert result.rewards == pytest.approx(rewards, abs=4 * error + 1e-9)
    else:
        assert stats.ks_2samp(np.round(result.rewards, 6), np.round(rewards, 6)).pvalue > 1e-3
        assert np.std(result.rewards) == pytest.approx(np.std(rewards), rel=0.5)


def drawn_stack(rng):
    """Return the names of two to four different wrappers that can stand around each other."""
    if rng.random() < 0.25:
        names = [*own.VECTOR_EXACT, *own.VECTOR_DRAWING]
    else:
        names = [*own.EXACT, *own.DRAWING, *own.REFUSED]
    chosen = rng.choice(names, rng.integers(2, 5), replace=False).tolist()
    return sorted(chosen, key=lambda name: name == "AsDict")  # the others need a Box


@pytest.mark.parametrize("seed", range(40))
def test_a_drawn_stack_scores_as_in_the_loop(seed, request):
    rng = np.random.default_rng(seed)
    names = drawn_stack(rng)
    cell = PLACED if rng.random() < 0.4 else FIXED
    if seed % 8 == 0:
        require_the_loop_s(names, request.getfixturevalue("by_command"), cell, as_factory=True)
    else:
        entry = {1: by_score, 2: by_callback}.get(seed % 8, by_evaluate)
        require_the_loop_s(names, entry, cell, as_factory=rng.random() < 0.4)


@pytest.mark.parametrize("name", own.ALL)
def test_each_wrapper_alone_scores_as_in_the_loop(name):
    require_the_loop_s([name], cell=PLACED)


@pytest.mark.parametrize(
    "names",
    [
        ["PaysAtTheEnd", "gym.TimeLimit"],
        ["gym.TimeLimit", "PaysAtTheEnd"],
        ["PaysAtTheEnd", "OwnLimit"],
        ["OwnLimit", "PaysAtTheEnd"],
        ["VectorPaysAtTheEnd", "VectorOwnLimit"],
        ["gym.NormalizeReward", "gym.NormalizeReward", "Energy"],
        ["gym.NormalizeObservation", "NeverReset"],
        ["vector.NormalizeObservation", "VectorNeverReset"],
        ["SharedMeter", "OwnGenerator"],
        ["SharedMeter", "NumpysGlobal"],
    ],
    ids="-".join,
)
def test_layers_that_bear_on_each_other_score_as_in_the_loop(names):
    require_the_loop_s(names)


class Blocked:
    """A channel with a memory, and an estimate of it."""

    def draw(self, rng, mean_snr, slots, envs, state):
        if state is None:
            state = rng.exponential(size=(envs, len(mean_snr)))
        snr = mean_snr * state * rng.exponential(size=(slots, *state.shape))
        return snr, 0.8 * snr, state


OTHER_CELLS = {
    "trace": {"trace": np.random.default_rng(0).exponential(3, (60, 7)), "trace_window": SLOTS},
    "traffic": {"deadline": 3, "arrival_rate": 0.4},
    "channel": {"channel": Blocked()},
    "no packets": {"rates": None},
    "drawn placements": {"placements": "random"},
}


@pytest.mark.parametrize("last", ["Energy", "NeverReset"])  # side by side, and in turn
@pytest.mark.parametrize("kind", OTHER_CELLS)
def test_other_cells_score_as_in_the_loop(kind, last):
    cell = FIXED.replace(**OTHER_CELLS[kind])
    require_the_loop_s(["Battery", "PaysAtTheEnd", "ByDistance", last], cell=cell)


@pytest.mark.parametrize("name", ["ByDistance", "VectorByDistance"])
def test_a_wrapper_reads_the_gains_of_a_cell_without_placements(name):
    require_the_loop_s([name], episodes=12)


@pytest.mark.parametrize("name", ["NeverReset", "VectorNeverReset", "VectorBattery"])
@pytest.mark.parametrize("episodes", [1, 2, 4])
def test_very_few_episodes_score_as_in_the_loop(name, episodes):
    require_the_loop_s([name], episodes=episodes)


@pytest.mark.parametrize("name", ["PaysAtTheEnd", "Curriculum"])
def test_episodes_of_one_slot_score_as_in_the_loop(name):
    expected = loop(Reader(), stacked([name], single_env(FIXED, 1)), scored_channels(FIXED, FEW, 1))
    result = by_evaluate(stacked([name], single_env(FIXED, 1)), FEW, None, None)
    require_agreement(result, expected)


@pytest.mark.parametrize("together", [gym.vector.SyncVectorEnv, DummyVecEnv])
def test_several_environments_in_this_process_score_as_one(together):
    def make():
        return stacked(["Battery", "Monitor", "sb3.Monitor"], single_env(FIXED, SLOTS))

    expected = loop(Reader(), make(), scored_channels(FIXED, FEW, SLOTS))
    require_agreement(by_evaluate(together([make, make]), FEW, None, None), expected)


class EndsOnForwarding(gym.Wrapper):
    """Its episodes end when the relay has sent twice, which is no time limit."""

    def reset(self, **keywords):
        self.sent = 0
        return self.env.reset(**keywords)

    def step(self, action):
        obs, reward, _, truncated, info = self.env.step(action)
        self.sent += info["mode"] == own.FORWARD
        return obs, reward, self.sent >= 2, truncated, info


def test_an_end_that_depends_on_the_actions_is_not_taken_for_a_time_limit():
    with pytest.raises(InputError, match="end"):
        agents.evaluate("direct", EndsOnForwarding(single_env(FIXED, 50)), FEW)


@pytest.mark.parametrize(("ends_there", "slots"), [(True, 1001), (False, 1000)])
def test_a_long_horizon_is_a_time_limit_only_if_the_episode_ends_there(ends_there, slots):
    class Long(gym.Wrapper):
        horizon = 1001

        def reset(self, **keywords):
            self.slot = 0
            return self.env.reset(**keywords)

        def step(self, action):
            obs, reward, terminated, _, info = self.env.step(action)
            self.slot += 1
            return obs, reward, terminated, ends_there and self.slot == self.horizon, info

    assert agents.evaluate(Reader(), Long(MarcEnv(FIXED)), 1).slots == slots


LATE = ["Lagrangian", "LateInACounter", "OnGoodPlay", "BlursLate", "BarsAfterGoodPlay"]


@pytest.mark.parametrize("name", LATE)
def test_a_wrapper_that_acts_late_scores_as_in_the_loop_and_is_said_to_remember(name):
    expected = loop(
        Reader(), stacked([name], single_env(FIXED, SLOTS)), scored_channels(FIXED, 20, SLOTS)
    )
    plain = agents.evaluate(Reader(), FIXED, 20, SLOTS)
    played = agents.evaluate(Reader(), FIXED, 20, SLOTS, wrapper=own.ALL[name])
    assert played.rewards == pytest.approx(expected.rewards)
    assert played.rewards[0] == plain.rewards[0]
    assert played.rewards != pytest.approx(plain.rewards)
    assert any("remembers earlier episodes" in note for note in played.notes)


@pytest.mark.parametrize("name", ["Battery", "AsDict", "NeverReset", *LATE])
@pytest.mark.parametrize("fitting", [0, 3])
def test_episodes_too_many_for_one_recording_score_as_in_the_loop(name, fitting, monkeypatch):
    monkeypatch.setattr("agents.scoring.rollout.loop.most_episodes", lambda *arguments: fitting)
    require_the_loop_s([name], cell=PLACED)
