"""Regret: against brute force, the paired loss and planted mistakes, and where it is absent."""

import copy
import functools
import itertools
import json
import math
import pickle

import gymnasium as gym
import network_reference
import numpy as np
import pytest
import users_wrappers

import agents
from agents import OptimalPolicy, RecordRegret, evaluate, score
from agents.report.card import Scorecard
from agents.scoring.comparison.result import metrics_of
from agents.scoring.rollout import regret as regret_module
from marc_env import InputError, MarcEnv, MarcVectorEnv, Scenario, make_scenario
from marc_env.envs.observation import masks_from
from marc_env.theory.optimum.mistakes import MISTAKES

DIRECT, STORE, FORWARD = 1, 2, 3
CELL = make_scenario("SmallBuffer-v0")
TWO_RELAYS = Scenario(relays=2, gains_db=[-4, -9, -9, -6, -18, -16, -8, 0], buffer_size=3)
# One scenario of each kind whose optimum is known.
EXACT = {
    "an endless buffer": make_scenario("Paper-v0"),
    "a finite buffer": CELL,
    "packets": make_scenario("MaxLink-v0", buffer_size=4),
    "packets with a deadline": make_scenario("PacketDeadline-v0", deadline=4),
    "several relays": TWO_RELAYS,
    "a deadline": TWO_RELAYS.replace(buffer_size=None, deadline=3),
    "placements": make_scenario("MaxLink-v0", placements="random", buffer_size=4, users=2),
}


@functools.cache
def card_of(kind, slots):
    episodes = 200 if kind == "placements" else 8000 // slots  # each placement must be solved
    return score("random", EXACT[kind], episodes, slots, seed=5)


def half_width(interval):
    return (interval[1] - interval[0]) / 2


@pytest.mark.parametrize("slots", [2, 40])
@pytest.mark.parametrize("kind", EXACT)
class TestOnEachKindOfExactScenario:
    def test_the_regret_is_the_paired_loss(self, kind, slots):
        card = card_of(kind, slots)
        for name in card["regret"].keys() - {"optimal"}:
            loss = card["difference_to_yardstick"][name]
            margins = half_width(loss["interval"]) + half_width(card["regret_interval"][name])
            assert abs(card["regret"][name] + loss["mean"]) <= margins + 1e-12, name

    def test_the_kinds_sum_to_the_regret(self, kind, slots):
        card = card_of(kind, slots)
        for name, by_mistake in card["regret_by_mistake"].items():
            assert list(by_mistake) == ["direct", "store", "forward", "choice", "ineligible"]
            assert sum(by_mistake.values()) == pytest.approx(card["regret"][name])

    def test_the_optimal_policy_has_none(self, kind, slots):
        card = card_of(kind, slots)
        assert card["regret"]["optimal"] == 0
        assert card["optimal_actions"]["optimal"] == 1

    def test_no_note_doubts_it(self, kind, slots):
        assert not [note for note in card_of(kind, slots)["notes"] if "regret" in note]


def test_near_the_optimum_the_regret_is_more_precise_than_the_paired_loss():
    card = score("lambda", CELL, episodes=100, slots=200)
    paired = card["difference_to_yardstick"]["lambda"]["interval"]
    assert half_width(card["regret_interval"]["lambda"]) < half_width(paired)


def test_the_reference_regrets_on_the_papers_cell():
    card = score("myopic", "Paper-v0", episodes=64)
    percent = 100 / card["bound"]["value"]
    found = {kind: percent * bits for kind, bits in card["regret_by_mistake"]["myopic"].items()}
    reference = {"direct": 0.28, "store": 9.48, "forward": 0, "choice": 0.85, "ineligible": 0}
    assert found == pytest.approx(reference, rel=0.02, abs=0.03)
    assert percent * card["regret"]["lambda"] == pytest.approx(1.64, abs=0.3)


class Planted(agents.Agent):
    """Takes the optimal action, except for one kind of mistake whenever that is possible."""

    counts_slots = True

    def __init__(self, scenario, slots, kind):
        super().__init__(scenario)
        self.optimal = OptimalPolicy(scenario, slots)
        self.slots = slots
        self.kind = kind

    def act(self, obs, slot, deterministic):
        regrets = self.optimal.regrets(obs, self.slots - 1 - slot)
        modes = self.scenario.actions.modes
        eligible = masks_from(self.scenario, obs)
        best = self.optimal.act(obs, slot, deterministic)
        best_mode = modes[best][:, None]
        if self.kind == "ineligible":
            wrong = ~eligible
        elif self.kind == "choice":
            wrong = eligible & (modes == best_mode)
        else:
            mode = {"direct": DIRECT, "store": STORE, "forward": FORWARD}[self.kind]
            other_best = (regrets == 0) & eligible & (modes != mode)
            wrong = eligible & (modes != mode) & (best_mode == mode)
            wrong &= ~other_best.any(axis=1, keepdims=True)
        wrong &= regrets > 0
        return np.where(wrong.any(axis=1), wrong.argmax(axis=1), best)


@pytest.mark.parametrize("scenario", ["a finite buffer", "a deadline", "packets with a deadline"])
@pytest.mark.parametrize("kind", MISTAKES)
def test_a_planted_mistake_is_charged_to_its_kind(scenario, kind):
    cell = EXACT[scenario]
    if cell.rates:  # with a direct link, so that A1 can be the best
        cell = cell.replace(gains_db=[0, -5, -9, -8, -9, -5, 0])
    result = evaluate(Planted(cell, 40, kind), cell, 20, 40, regret=True)
    assert result.regret > 0
    assert result.regret_by_mistake == dict.fromkeys(MISTAKES, 0) | {kind: result.regret}


TINY = {"relays": 2, "k_relay": 1, "k_base": 1, "rates": [1], "gains_db": [-8, -11, -15, -10, -7]}


def brute_force(cell):
    """Return Q(simulator, SNRs, slots left after this one), from every channel and action."""
    threshold = 2 ** cell.rates[0] - 1
    up = np.exp(-threshold / 10 ** ((cell.snr_db + np.array(cell.gains_db)) / 10))
    actions = network_reference.actions(cell)
    known = {}

    def action_values(simulator, snr, left):
        values = []
        for action in actions:
            after = copy.deepcopy(simulator, {id(cell): cell})
            values.append(after.step(snr, action) + value(after, left))
        return np.array(values)

    def value(simulator, slots):
        key = simulator.queues().round(9).tobytes(), slots
        if slots and key not in known:
            known[key] = sum(
                math.prod(np.where(pattern, up, 1 - up))
                * action_values(simulator, 2.0 * threshold * np.array(pattern), slots - 1).max()
                for pattern in itertools.product([0, 1], repeat=cell.links)
            )
        return known.get(key, 0.0)

    return action_values


@pytest.mark.parametrize("limit", [{"buffer_size": 2}, {"deadline": 3}], ids=str)
def test_the_regrets_of_a_tiny_cell_with_packets_are_those_of_brute_force(limit):
    cell = Scenario(**TINY, **limit)
    slots = 5
    action_values = brute_force(cell)
    optimal = OptimalPolicy(cell, slots)
    rng = np.random.default_rng(0)
    env = MarcEnv(cell)
    for seed in range(12):
        obs, _ = env.reset(seed=seed)
        simulator = network_reference.Cell(cell)
        for left in reversed(range(slots)):
            snr = 2.0 ** obs[: cell.links].astype(float) - 1
            values = action_values(simulator, snr, left)
            assert optimal.regrets(obs, left) == pytest.approx(values.max() - values, abs=1e-5)
            action = rng.integers(len(cell.actions))
            simulator.step(snr, network_reference.actions(cell)[action])
            obs, *_ = env.step(action)


def some_observations(cell, count=50):
    env = MarcVectorEnv(count, cell)
    env.reset(seed=1)
    rng = np.random.default_rng(1)
    for _ in range(6):
        obs, *_ = env.step(rng.integers(len(cell.actions), size=count))
    return obs


@pytest.mark.parametrize("kind", EXACT)
def test_each_observation_has_an_action_without_regret_and_none_below(kind):
    cell = EXACT[kind]
    regrets = OptimalPolicy(cell, horizon=40).regrets(some_observations(cell, 8), np.arange(8))
    assert regrets.shape == (8, len(cell.actions))
    assert (regrets.min(axis=1) == 0).all()


def test_in_the_last_slot_the_regret_is_the_reward_that_is_missed():
    obs = some_observations(CELL, 1)[0]
    seen = CELL.layout.read(obs[None])
    rewards = []
    for action in network_reference.actions(CELL):
        simulator = network_reference.Cell(CELL)
        simulator.parcels = [network_reference.Parcel(("relay", 0), 0, 0, seen.backlog[0, 0])]
        rewards.append(simulator.step(seen.snr[0].astype(float), action))
    missed = max(rewards) - np.array(rewards)
    assert OptimalPolicy(CELL, 40).regrets(obs, 0) == pytest.approx(missed, abs=1e-4)


@pytest.mark.parametrize("left", [-1, 40, 1.5, [1, 2, 3], None])
def test_regrets_refuses_slots_left_that_the_episode_cannot_have(left):
    with pytest.raises(InputError, match="slots_left"):
        OptimalPolicy(CELL, 40).regrets(some_observations(CELL), left)


def test_regrets_refuses_a_scenario_where_the_policy_is_a_heuristic():
    cell = CELL.replace(correlation=0.9)
    with pytest.warns(UserWarning, match="heuristic"):
        policy = OptimalPolicy(cell, 40)
    with pytest.raises(InputError, match="regret needs the optimum"):
        policy.regrets(some_observations(cell), 3)


class First:
    def predict(self, obs):
        return np.zeros(len(obs), int)


@pytest.mark.usefixtures("rough")
def test_a_cell_with_45_880_actions_has_a_regret():
    cell = Scenario(gains_db=[0] * 65, k_relay=3, k_base=4, buffer_size=5)
    result = evaluate(First(), cell, 4, 5, regret=True)
    assert result.regret_by_mistake["choice"] > 0


def test_an_agent_that_overwrites_its_observations_is_judged_on_the_true_ones():
    class Scribbler:
        def predict(self, obs):
            obs[:] = 0
            return np.zeros(len(obs), int)

    results = [evaluate(agent, CELL, 5, 40, regret=True) for agent in (Scribbler(), First())]
    assert results[0].regret == results[1].regret


def test_the_regret_does_not_depend_on_how_many_slots_are_judged_at_a_time(monkeypatch):
    at_once = evaluate("myopic", CELL, 5, 40, regret=True)
    monkeypatch.setattr(regret_module, "_KEPT_VALUES", 7 * 5 * CELL.layout.width)
    in_parts = evaluate("myopic", CELL, 5, 40, regret=True)
    assert in_parts.regret_by_mistake == pytest.approx(at_once.regret_by_mistake)


def test_ba_has_a_regret_where_the_scenario_has_its_actions():
    cell = CELL.replace(subsets="up_to")
    card = score("ba", cell, 200, 40)
    loss = card["difference_to_yardstick"]["ba"]
    assert card["regret"]["ba"] == pytest.approx(
        -loss["mean"], abs=2 * half_width(loss["interval"])
    )


def test_ba_has_no_regret_where_the_scenario_lacks_its_actions():
    assert score("ba", CELL, 4, 40)["regret"]["ba"] is None
    with pytest.raises(InputError, match="actions that the scenario lacks"):
        evaluate("ba", CELL, 4, 40, regret=True)


UNKNOWN = {
    "traffic": (make_scenario("Traffic-v0"), None, "arrival_rate"),
    "slow fading": (CELL.replace(correlation=0.9), None, "correlated fading"),
    "a reward": (CELL, users_wrappers.Energy, "a reward of your own"),
    "masks": (CELL, users_wrappers.Battery, "action masks of your own"),
}


@pytest.mark.parametrize("case", UNKNOWN)
@pytest.mark.usefixtures("rough")
class TestWhereTheRegretIsUnknown:
    def test_a_card_has_none_and_says_why(self, case):
        cell, wrapper, _ = UNKNOWN[case]
        card = score("myopic", cell, 3, 8, wrapper=wrapper)
        assert not {"regret", "regret_by_mistake", "optimal_actions"} & card.keys()
        with pytest.raises(KeyError, match=r"has no regret: regret (needs|is not known)"):
            card["regret"]

    def test_evaluate_refuses_it(self, case):
        cell, wrapper, reason = UNKNOWN[case]
        with pytest.raises(InputError, match=reason):
            evaluate("myopic", cell, 3, 8, wrapper=wrapper, regret=True)

    def test_the_wrapper_refuses_it(self, case):
        cell, wrapper, _ = UNKNOWN[case]
        env = gym.wrappers.TimeLimit(MarcEnv(cell), 8)
        with pytest.raises(InputError, match=r"regret (needs the optimum|is not known under)"):
            RecordRegret(wrapper(env) if wrapper else env)


@pytest.mark.usefixtures("rough")
def test_a_grid_that_is_too_rough_gives_no_regret():
    cell = make_scenario("Deadline-v0")
    with pytest.raises(InputError, match="estimated error"):
        evaluate("myopic", cell, 3, 12, regret=True)
    with pytest.raises(InputError, match="estimated error"):
        RecordRegret(MarcEnv(cell), horizon=12)


def test_evaluate_measures_no_regret_unless_it_is_asked_to():
    assert evaluate("myopic", CELL, 3, 8).regret is None


@pytest.mark.parametrize("kind", ["a finite buffer", "placements"])
@pytest.mark.parametrize("wrapper", ["AsDict", "gym.DelayObservation", "Remembering"])
def test_a_wrapper_of_the_observations_leaves_a_baselines_regret_as_it_is(kind, wrapper):
    class Remembering(gym.ObservationWrapper):
        seen = 0

        def observation(self, obs):
            self.seen += 1
            return obs + np.float32(self.seen / 1000)

    factory = users_wrappers.ALL.get(wrapper, Remembering)
    plain = evaluate("myopic", EXACT[kind], 20, 2, regret=True)
    wrapped = evaluate("myopic", EXACT[kind], 20, 2, wrapper=factory, regret=True)
    assert wrapped.regret_by_mistake == pytest.approx(plain.regret_by_mistake)


def test_a_stored_card_shows_the_costliest_mistake_as_the_new_one_does():
    card = score({"mine": agents.DirectPolicy}, CELL, 4, 40)
    stored = Scorecard.read(json.loads(json.dumps(card)))
    (line,) = [line for line in repr(stored).splitlines() if " loses " in line]
    assert line in repr(card)
    assert line.startswith("mine loses ")
    assert "Its costliest mistake is not storing when it should" in line


@pytest.fixture
def halved_regrets(monkeypatch):
    sums = regret_module.RegretMeter.sums
    halved = lambda meter: sums(meter) | {"regret": sums(meter)["regret"] / 2}  # noqa: E731
    score("direct", CELL, 200, 40)  # so that the baselines are cached as they are
    monkeypatch.setattr(regret_module.RegretMeter, "sums", halved)


@pytest.mark.usefixtures("halved_regrets")
def test_the_margin_of_a_regret_reaches_the_loss():
    direct = evaluate("direct", CELL, 200, 40, regret=True)
    loss = agents.OptimalPolicy(CELL, 40).value - direct.throughput
    assert 0.4 * loss < loss - direct.regret <= direct.margins["regret"] < 0.6 * loss


@pytest.mark.usefixtures("halved_regrets")
def test_a_regret_that_misses_the_loss_is_doubted_in_a_note(monkeypatch):
    monkeypatch.setattr(regret_module.Referee, "_mismatch", lambda *_: 0.0)
    notes = score(agents.DirectPolicy, CELL, 200, 40)["notes"]
    assert [note for note in notes if note.startswith("The regret of agent is not the loss")]


def test_seeds_of_which_one_was_not_judged_have_no_regret():
    judged = evaluate("myopic", CELL, 4, 8, regret=True)
    assert metrics_of([judged, judged])["regret"] == judged.regret
    assert metrics_of([judged, judged.without_regret()])["regret"] is None


def random_episode(env, seed):
    """Yield each slot's observation, action and info."""
    obs, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    truncated = False
    while not truncated:
        action = env.action_space.sample()
        after, _, _, truncated, info = env.step(action)
        yield obs, action, info
        obs = after


@pytest.mark.parametrize("kind", EXACT)
def test_the_wrapper_records_what_regrets_gives(kind):
    cell = EXACT[kind]
    env = RecordRegret(gym.wrappers.TimeLimit(MarcEnv(cell), 40))
    optimal = OptimalPolicy(cell, horizon=40)
    for seed in (0, 1):
        for slot, (obs, action, info) in enumerate(random_episode(env, seed)):
            assert info["regret"] == pytest.approx(
                optimal.regrets(obs, 39 - slot)[action], abs=1e-5
            )
            assert (info["mistake"] in MISTAKES) == (info["regret"] > 0)


def recording():
    return RecordRegret(gym.make("marc/SmallBuffer-v0", max_episode_steps=40))


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_the_wrapper_passes_gymnasiums_checker():
    from gymnasium.utils.env_checker import check_env

    env = recording()
    check_env(env, skip_render_check=True)
    assert isinstance(gym.make(env.spec), RecordRegret)


def test_a_pickled_wrapper_goes_on_alike():
    env = recording()
    env.reset(seed=0)
    env.step(3)
    assert pickle.loads(pickle.dumps(env)).step(0)[-1] == env.step(0)[-1]


def test_the_wrapper_refuses_a_step_after_the_episode():
    env = recording()
    list(random_episode(env, 0))
    with pytest.raises(InputError, match="call reset"):
        env.step(0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RecordRegret(MarcEnv(CELL)), "no time limit"),
        (lambda: RecordRegret(gym.make("marc/SmallBuffer-v0"), 2000), "time limit would cut"),
        (lambda: RecordRegret(MarcVectorEnv(2, CELL)), "wraps one environment"),
        (lambda: RecordRegret(gym.make("CartPole-v1")), "wraps one environment"),
    ],
)
def test_the_wrapper_refuses_what_it_cannot_judge(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_an_environment_that_records_regret_scores_as_the_plain_one():
    assert score("myopic", recording(), 4)["regret"] == score("myopic", CELL, 4, 40)["regret"]


def test_a_wrapper_that_reads_the_regret_is_scored_with_it():
    plain = evaluate("myopic", CELL, 4, 40, regret=True)
    env = users_wrappers.PaysItsRegret(gym.make("marc/SmallBuffer-v0", max_episode_steps=40))
    copied = evaluate("myopic", env, 4)
    made = evaluate("myopic", CELL, 4, 40, wrapper=users_wrappers.PaysItsRegret)
    assert copied.reward == pytest.approx(plain.throughput - plain.regret)
    assert made.reward == pytest.approx(copied.reward)
