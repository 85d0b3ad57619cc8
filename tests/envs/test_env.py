"""What any Gymnasium user expects. Needs neither torch nor Stable-Baselines3."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import reference
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence

from marc_env import SCENARIOS, InputError, MarcEnv, MarcVectorEnv, Scenario, make_scenario
from marc_env.errors import InputWarning

every_id = pytest.mark.parametrize("env_id", SCENARIOS)
KINDS = ["Paper-v0", "ThreeRelays-v0", "Deadline-v0", "BusyNetwork-v0"]
each_kind = pytest.mark.parametrize("cell", [make_scenario(name) for name in KINDS], ids=KINDS)


def channels(env, seed, action=0, slots=300):
    """Repeat one action from a reset, and return the links' part of each observation."""
    first, _ = env.reset(seed=seed)
    observations = np.array([first] + [env.step(action)[0] for _ in range(slots)])
    return observations[..., : env.unwrapped.scenario.links]


@every_id
def test_gymnasium_checker(env_id):
    check_env(gym.make(env_id).unwrapped)


@every_id
def test_an_observation_holds_the_links_the_queues_and_any_mean_snrs(env_id):
    env = gym.make(env_id).unwrapped
    places = env.relays + (0 if env.arrival_rate is None else env.scenario.users)
    links = env.scenario.links * (1 if env.placements is None else 2)
    assert env.observation_space.shape == (links + places * (env.deadline or 1),)


@every_id
def test_the_seed_decides_the_channels(env_id):
    env = gym.make(env_id)
    first, other_seed, same_seed, unseeded = (channels(env, seed) for seed in (1, 2, 1, None))
    assert np.array_equal(first, same_seed)
    assert not np.array_equal(first, other_seed)
    assert not np.array_equal(first, unseeded)


@every_id
def test_channels_do_not_depend_on_the_actions(env_id):
    env = gym.make(env_id)
    assert np.array_equal(channels(env, 1), channels(env, 1, action=env.action_space.n - 4))


def test_an_action_may_have_any_integer_type():
    env = MarcEnv()
    results = []
    for action in (1, np.int64(1), np.array(1), np.uint8(1)):
        env.reset(seed=0)
        results.append(env.step(action))
    assert all(data_equivalence(results[0], other, exact=True) for other in results)


@pytest.mark.parametrize("action", [-1, 9, 1.5, 1.0, "1", None, np.array([1, 2]), 2**70])
@pytest.mark.parametrize("queues", [{}, {"deadline": 3, "arrival_rate": 1}])
def test_a_bad_action_changes_nothing(action, queues):
    env = gym.make("marc/Paper-v0", **queues)
    env.reset(seed=0)
    env.step(3)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match="from 0 to 8"):
        env.step(action)
    assert data_equivalence(env.step(7), twin.step(7), exact=True)


@pytest.mark.parametrize("actions", [[3, -1], [3, 9], [3, 1.5], [3], [[3], [3]], [True, False]])
@pytest.mark.parametrize("queues", [{}, {"deadline": 3, "arrival_rate": 1}])
def test_bad_vector_actions_change_nothing(actions, queues):
    env = MarcVectorEnv(2, gains_db=[9, 9, 9, -30, -30, -30, 0], **queues)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match="action"):
        env.step(actions)
    assert data_equivalence(env.step([3, 7]), twin.step([3, 7]), exact=True)


@each_kind
@pytest.mark.parametrize("make", [MarcEnv, lambda cell: MarcVectorEnv(3, cell)])
def test_what_the_caller_keeps_or_changes_is_the_callers(make, cell):
    env = make(cell)
    twin = make(cell)
    kept = [env.reset(seed=0), env.action_masks()]
    twin.reset(seed=0)[0][:] = 0
    env.action_space.seed(0)
    snapshots = copy.deepcopy(kept)
    for _ in range(300):
        action = env.action_space.sample()
        kept += [env.step(action), env.action_masks()]
        snapshots += copy.deepcopy(kept[-2:])
        scribbled = twin.step(action)
        assert np.array_equal(scribbled[0], kept[-2][0])
        scribbled[0][:] = 0
        scribbled[4]["backlog"] *= 0
    env.reset()
    assert data_equivalence(tuple(kept), tuple(snapshots), exact=True)


@each_kind
@pytest.mark.parametrize("make", [MarcEnv, lambda cell: MarcVectorEnv(3, cell, 1)])
def test_every_info_has_the_same_keys_types_and_shapes(make, cell):
    def form(info):
        return {key: (type(x), np.shape(x), np.asarray(x).dtype) for key, x in info.items()}

    env = make(cell)
    first = form(env.reset(seed=0)[1])
    assert {"backlog", "direct", "stored", "forwarded", "mode", "eligible"} <= set(first)
    env.action_space.seed(0)
    assert all(form(env.step(env.action_space.sample())[4]) == first for _ in range(50))


@every_id
@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
def test_copies_go_on_like_the_original(env_id, make):
    env = make(env_id)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(100):
        env.step(env.action_space.sample())
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    for _ in range(300):
        action = env.action_space.sample()
        expected = env.step(action)
        assert all(data_equivalence(twin.step(action), expected, exact=True) for twin in copies)
    expected = env.reset()
    assert all(data_equivalence(twin.reset(), expected, exact=True) for twin in copies)


@pytest.mark.parametrize("level", [-np.inf, -300, 110])
@pytest.mark.parametrize(
    "fading",
    [
        {},
        {"rician_k": 5, "csi_accuracy": 0.5, "correlation": 0.9},
        {"deadline": 2, "arrival_rate": 1e6},
    ],
)
def test_observations_stay_in_the_space(level, fading):
    env = MarcEnv(gains_db=[level, -np.inf, level], k_relay=1, k_base=1, **fading)
    observations = [env.reset(seed=0)[0]] + [env.step(1)[0] for _ in range(50_000)]
    stacked = np.array(observations)
    assert stacked.dtype == np.float32
    assert stacked.min(axis=0) in env.observation_space
    assert stacked.max(axis=0) in env.observation_space


@every_id
def test_spec_round_trips(env_id):
    env = gym.make(env_id)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.scenario == env.unwrapped.scenario
    assert again.spec.max_episode_steps == 1000


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": Scenario(gains_db=[-3, -np.inf, 0], buffer_size=2)},
        {"gains_db": np.array([-3.0, -9.0, 0.0]), "k_base": np.int64(1)},
        {"trace": np.full((9, 5), 3.0), "trace_unit": "db"},
    ],
)
def test_a_spec_round_trips_whatever_form_its_keywords_had(make, keywords):
    env = make("marc/Paper-v0", **keywords)
    again = make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.scenario == env.unwrapped.scenario != Scenario()


both_kinds = pytest.mark.parametrize(
    "env", [MarcEnv(buffer_size=5), MarcVectorEnv(2, buffer_size=5)], ids=["single", "vector"]
)


@both_kinds
@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda env: setattr(env, "scenario", Scenario()), id="scenario"),
        pytest.param(lambda env: setattr(env, "buffer_size", 50), id="keyword"),
        pytest.param(lambda env: env.reset(options={"snr_db": 30}), id="option"),
    ],
)
def test_the_scenario_cannot_be_changed(env, change):
    with pytest.raises(InputError, match="fixed when an environment is made"):
        change(env)
    assert env.buffer_size == env.scenario.buffer_size == 5


def test_set_attr_cannot_change_the_scenario():
    with pytest.raises(InputError, match="fixed when an environment is made"):
        gym.make_vec("marc/Paper-v0", 2, "sync").set_attr("k_base", 3)


@both_kinds
def test_an_unknown_option_of_reset_gets_a_warning(env):
    with pytest.warns(InputWarning, match="no option 'backlog'"):
        env.reset(options={"backlog": 3})


def test_a_fresh_process_finds_the_id_and_loads_nothing_heavy():
    code = (
        "import sys, gymnasium as gym; env = gym.make('marc_env:marc/NoisyCSI-v0');"
        "env.reset(); env.step(0); env.unwrapped.action_masks();"
        "env = gym.make('marc/BusyNetwork-v0'); env.reset(); env.step(30);"
        "heavy = 'torch matplotlib scipy numba pandas PIL agents'.split();"
        "print([name for name in heavy if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_spawned_worker_plays_as_a_local_environment():
    env = gym.make_vec("marc_env:marc/Paper-v0", 2, "async", {"context": "spawn"})
    obs, _ = env.reset(seed=5)
    env.close()
    assert np.array_equal(obs[1], MarcEnv().reset(seed=6)[0])


@pytest.mark.parametrize(("limit", "rows", "length"), [(7, 20, 7), (50, 20, 20), (-1, 20, 20)])
@pytest.mark.parametrize("more", [{}, {"deadline": 3}, {"relays": 3, "k_base": 2, "deadline": 4}])
def test_the_vector_matches_synchronous_singles_across_truncations(limit, rows, length, more):
    snr = reference.fading(
        make_scenario("ThreeRelays-v0" if "relays" in more else "Paper-v0"), rows
    )
    keywords = {"trace": snr, "max_episode_steps": limit} | more
    native = gym.make_vec("marc/Paper-v0", 3, **keywords)
    singles = gym.make_vec("marc/Paper-v0", 3, "sync", **keywords)
    assert isinstance(native, MarcVectorEnv)
    assert native.metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP
    assert data_equivalence(native.reset(seed=0), singles.reset(seed=0))
    truncations = []
    for actions in np.random.default_rng(0).integers(9, size=(45, 3)):
        result = native.step(actions)
        assert data_equivalence(result, singles.step(actions))
        truncations.append(result[3].all())
    assert np.flatnonzero(truncations)[:2].tolist() == [length - 1, 2 * length]


@every_id
def test_a_vector_of_one_draws_the_single_environments_channels(env_id):
    vector = channels(gym.make_vec(env_id, 1), 3, action=[0])
    assert np.array_equal(vector[:, 0], channels(gym.make(env_id), 3))


def arrivals(env, seed, action):
    """Repeat one action from a reset, and return each user's newest bits in each slot."""
    seen = [env.reset(seed=seed)[0]] + [env.step(action)[0] for _ in range(300)]
    return env.unwrapped.scenario.layout.read(np.array(seen)).user_queues[..., -1].squeeze()


def test_arrivals_depend_on_the_seed_alone():
    env = gym.make("marc/Traffic-v0")
    first = arrivals(env, seed=1, action=0)
    assert not np.array_equal(first, arrivals(env, seed=2, action=0))
    assert np.array_equal(first, arrivals(env, seed=1, action=11))


def test_a_vector_of_one_draws_the_single_environments_arrivals():
    single = arrivals(gym.make("marc/Traffic-v0"), seed=1, action=0)
    vector = arrivals(gym.make_vec("marc/Traffic-v0", 1), seed=1, action=[5])
    assert np.allclose(single, vector, atol=1e-5)


def test_episodes_truncate_after_a_thousand_slots_and_never_terminate():
    env = gym.make("marc/Paper-v0")
    env.reset(seed=0)
    ends = [env.step(3)[2:4] for _ in range(1000)]
    assert ends == [(False, False)] * 999 + [(False, True)]
    assert env.reset()[0][-1] == 0


def test_the_seed_picks_a_window_of_a_long_trace():
    trace = np.arange(30.0)[:, None] * np.ones(7)
    env = MarcEnv(trace=trace, trace_window=26)
    starts = set()
    for seed in range(60):
        rows = np.rint(2 ** channels(env, seed, slots=25)[:, 0] - 1)
        assert np.array_equal(rows, rows[0] + np.arange(26))
        assert env.step(0)[3]
        starts.add(rows[0])
    assert starts == {0, 1, 2, 3, 4}


@pytest.mark.parametrize("spare", [0, 1, 4])
def test_every_window_of_a_trace_is_drawn_equally_often(spare):
    trace = np.arange(10.0 + spare)[:, None] * np.ones(7)
    obs, _ = MarcVectorEnv(5000, trace=trace, trace_window=10).reset(seed=0)
    shares = np.bincount(np.rint(2 ** obs[:, 0] - 1).astype(int)) / 5000
    assert shares == pytest.approx(np.full(spare + 1, 1 / (spare + 1)), abs=0.02)


def test_actions_sampled_with_the_mask_are_eligible():
    env = gym.make("marc/Paper-v0")
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(200):
        mask = env.unwrapped.action_masks().astype(np.int8)
        assert env.step(env.action_space.sample(mask))[4]["eligible"]


@pytest.mark.parametrize("env", [MarcEnv(), MarcVectorEnv(1)])
def test_a_step_before_reset_is_refused(env):
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_frames_show_the_mode_and_the_buffer():
    from marc_env.envs.render import MODE_COLOURS

    def pixels(mode):
        colour = list(bytes.fromhex(MODE_COLOURS[mode][1:]))
        return (env.render() == colour).all(axis=2).sum()

    env = MarcEnv(trace=[[3, 7, 0.5, 1, 2, 4, 9]] * 7, buffer_size=5, render_mode="rgb_array")
    env.reset(seed=0)
    assert [pixels(mode) for mode in (1, 2, 3)] == [0, 0, 0]
    gauge = []
    for _ in range(2):
        env.step(3)
        env.step(0)
        assert pixels(1) > 500
        assert pixels(3) == 0
        gauge.append(pixels(2))
    assert gauge[1] == pytest.approx(2 * gauge[0], rel=0.1)
