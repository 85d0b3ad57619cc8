"""`RecordRegret` among Gymnasium's wrappers: time limits, automatic resets, and numeric infos."""

import itertools
import numbers

import gymnasium as gym
import pytest
from gymnasium.wrappers import Autoreset, TimeLimit

from agents import OptimalPolicy, RecordRegret

SLOTS = 10
CODES = {None: 0, "direct": 1, "store": 2, "forward": 3, "choice": 4, "ineligible": 5}


def make(env_id="marc/MaxLink-v0", **keywords):
    return gym.make(env_id, max_episode_steps=SLOTS, **keywords)


def infos_of(env, steps):
    """Return the infos of a reset and of `steps` steps, which take the actions in turn."""
    _, first = env.reset(seed=0)
    return [first, *(env.step(step % env.action_space.n)[4] for step in range(steps))]


@pytest.mark.usefixtures("rough")
def test_under_an_outer_time_limit_the_horizon_gives_the_optimal_policy_no_regret():
    env = TimeLimit(RecordRegret(gym.make("marc/StrongRelay-v0"), horizon=SLOTS), SLOTS)
    optimal = OptimalPolicy(env.unwrapped.scenario, horizon=SLOTS)
    for seed in range(5):
        obs, _ = env.reset(seed=seed)
        for slots_left in reversed(range(SLOTS)):
            obs, _, _, _, info = env.step(optimal.regrets(obs, slots_left).argmin())
            assert info["regret"] == 0


@pytest.mark.parametrize(("limit", "episodes"), [(3, 2), (3, 8), (1, 8)])
def test_resets_before_the_horizon_warn_once(limit, episodes):
    env = TimeLimit(RecordRegret(make()), limit)
    with pytest.warns(UserWarning, match=f"episode of 10 slots.* pass horizon={limit}") as caught:
        for _ in range(episodes):
            infos_of(env, limit)
    assert len(caught) == 1


@pytest.mark.parametrize("steps", [0, SLOTS])
def test_a_reset_between_episodes_does_not_warn(steps, recwarn):
    env = RecordRegret(make())
    infos_of(env, steps)
    env.reset()
    assert not recwarn


@pytest.mark.parametrize("keywords", [{}, {"placements": "random", "buffer_size": 2}])
def test_an_autoreset_inside_gives_what_one_outside_gives(keywords):
    inside = RecordRegret(Autoreset(make(**keywords)))
    outside = Autoreset(RecordRegret(make(**keywords)))
    verdicts = [
        [(info["regret"], info["mistake"]) for info in infos_of(env, 3 * SLOTS)]
        for env in (inside, outside)
    ]
    assert verdicts[0] == verdicts[1]
    assert any(regret for regret, _ in verdicts[0][2 * SLOTS :])


@pytest.mark.usefixtures("rough")
def test_the_code_numbers_the_mistake():
    env = RecordRegret(gym.make("marc/SmallBuffer-v0", max_episode_steps=200))
    pairs = {(info["mistake"], info["mistake_code"]) for info in infos_of(env, 200)}
    assert pairs == set(CODES.items())


def test_without_names_every_info_has_the_same_keys_and_only_numbers():
    """Minari's `DataCollector` needs the first, and `NumpyToTorch` the second."""
    infos = infos_of(RecordRegret(make(), names=False), SLOTS)
    assert all(info.keys() == infos[0].keys() for info in infos)
    added = infos[0].keys() - make().reset(seed=0)[1].keys()
    assert added == {"regret", "mistake_code"}
    for info, key in itertools.product(infos, added):
        assert isinstance(info[key], numbers.Real)


def test_a_spec_remembers_that_names_are_left_out():
    env = gym.make(RecordRegret(make(), names=False).spec)
    assert "mistake" not in env.reset(seed=0)[1]
