"""Placements in the scenario and in both environments."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

from marc_env import (
    InputError,
    InputWarning,
    MarcEnv,
    MarcVectorEnv,
    Scenario,
    load_scenario,
    make_scenario,
    place_users,
    solve_lambda,
    solve_programme,
)


class Capped:
    """Not proportional to the mean SNR, and with a state and an estimate."""

    def draw(self, rng, mean_snr, slots, envs, state):
        state = rng.uniform(0.5, 1, (envs, 1)) if state is None else state
        snr = np.minimum(state * mean_snr * rng.exponential(size=(slots, envs, len(mean_snr))), 2)
        return snr, snr / 2, state


def gains_in(scenario, obs):
    return 10 * np.log10(scenario.layout.read(obs).mean_snr) - scenario.snr_db


@pytest.mark.parametrize("envs", [None, 6])
@pytest.mark.parametrize(
    ("env_id", "more"),
    [
        *((name, {}) for name in ("Paper-v0", "NoisyCSI-v0", "ThreeRelays-v0", "BusyNetwork-v0")),
        ("PacketDeadline-v0", {"rician_k": 2}),
        ("SmallBuffer-v0", {"channel": Capped()}),
    ],
)
def test_a_table_of_one_row_is_the_fixed_scenario(env_id, more, envs):
    fixed = make_scenario(env_id, **more)
    placed = fixed.replace(placements=[fixed.gains_db])
    pair = [MarcVectorEnv(envs, each) if envs else MarcEnv(each) for each in (fixed, placed)]
    actions = np.random.default_rng(0).integers(len(fixed.actions), size=(300, envs or 1))
    steps = [[env.reset(seed=3), *(env.step(a if envs else a[0]) for a in actions)] for env in pair]
    for (obs, *rest), (longer, *same) in zip(*steps, strict=True):
        assert data_equivalence((obs, rest), (longer[..., : fixed.layout.width], same), exact=True)
    tails = np.array([longer[..., fixed.layout.width :] for longer, *_ in steps[1]])
    tail = np.broadcast_to(np.log2(1 + fixed.mean_snr), (*tails.shape[:-1], fixed.links))
    np.testing.assert_allclose(tails, tail, rtol=1e-6)


def literal_gains(count, rng):
    """Two users and two relays, by rejection from a square."""

    def point(centre, radius):
        while True:
            x, y = rng.uniform(-radius, radius, 2)
            if x * x + y * y <= radius**2:
                return np.array([centre + x, y])

    rows = []
    for _ in range(count):
        u1, u2, r1, r2 = point(1, 0.4), point(1, 0.4), point(0.5, 0.25), point(0.5, 0.25)
        links = [u1 - r1, u2 - r1, u1 - r2, u2 - r2, u1, u2, r1, r2]
        rows.append([-18 - 30 * np.log10(max(np.hypot(*d), 0.1)) + rng.normal(0, 4) for d in links])
    return np.array(rows)


def test_random_placements_have_the_stated_law():
    env = MarcVectorEnv(4000, placements="random", users=2, relays=2)
    literal = literal_gains(4000, np.random.default_rng(0))
    for drawn in (gains_in(env.scenario, env.reset(seed=0)[0]), place_users(4000, 2, 2)):
        assert stats.ks_2samp(drawn, literal).pvalue.min() > 1e-3
        assert np.corrcoef(drawn.T) == pytest.approx(np.corrcoef(literal.T), abs=0.08)
    bare = place_users(4000, 1, exponent=2, shadowing_db=0)
    lengths = 10 ** ((-18 - bare) / 20)
    assert lengths.min(axis=0) == pytest.approx([0.1, 0.6, 0.25], abs=0.01)
    assert lengths.max(axis=0)[1:] == pytest.approx([1.4, 0.75], abs=0.01)


def test_the_fading_varies_around_each_instance_s_own_means_also_after_a_restart():
    env = MarcVectorEnv(8, make_scenario("RandomCell-v0"), None, copies=2)
    first = gains_in(env.scenario, env.reset(seed=1)[0])
    assert (first[::2] == first[1::2]).all() and len(np.unique(first, axis=0)) == 4
    second = gains_in(env.scenario, env.restart(np.arange(8) < 2))
    assert (second[2:] == first[2:]).all() and (second[0] == second[1]).all()
    assert (second[0] != first[0]).all()
    seen = env.scenario.layout.read([env.step(np.zeros(8, int))[0] for _ in range(2500)])
    assert (seen.snr / seen.mean_snr).mean(axis=0) == pytest.approx(np.ones((8, 7)), abs=0.08)


def test_a_placement_depends_on_the_seed_alone_and_can_be_given():
    env = gym.make("marc_env:marc/Traffic-v0", placements="random", users=6)
    cell = env.unwrapped.scenario
    a, b, again, new = (gains_in(cell, env.reset(seed=seed)[0]) for seed in (1, 2, 1, None))
    assert len(a) == 13 and (a == again).all() and (a != b).all() and (a != new).all()
    drawn = cell.layout.read(env.reset(seed=1)[0])
    given = cell.layout.read(obs := env.reset(seed=1, options={"gains_db": b})[0])
    assert gains_in(cell, obs) == pytest.approx(b, abs=1e-4)
    assert given.snr / given.mean_snr == pytest.approx(drawn.snr / drawn.mean_snr, rel=1e-4)
    for twin in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert (twin.reset()[0] == copy.deepcopy(env).reset()[0]).all()
    for bad in ([0] * 7, [np.nan] * 13, "abc", [[0] * 13] * 2):
        with pytest.raises(InputError, match="gains_db"):
            env.reset(options={"gains_db": bad})
    rows = place_users(3)
    vector = MarcVectorEnv(3, placements="random")
    obs, _ = vector.reset(options={"gains_db": rows})
    assert gains_in(vector.scenario, obs) == pytest.approx(rows, abs=1e-4)


def test_the_number_of_users_is_the_id_s_unless_it_is_given():
    assert make_scenario("LargeCell-v0", placements="random").users == 8
    assert make_scenario("Paper-v0", placements="random", relays=3).users == 3
    assert make_scenario("RandomNetwork-v0").replace(relays=1).links == 9
    assert make_scenario("RandomNetwork-v0", placements=place_users(5, 2, 3)).users == 2
    many = make_scenario("RandomCell-v0", users=6)
    assert many.replace(buffer_size=1).users == 6 and many.replace(users=1).links == 3
    assert Scenario(**many.keywords()) == many == pickle.loads(pickle.dumps(many))


def test_a_table_loads_as_a_trace_does(tmp_path):
    rows, names = place_users(30, 2, 2), Scenario(relays=2, gains_db=[0] * 8).layout.link_names
    frame = pd.DataFrame(rows, columns=names)
    frame[names[::-1]].to_csv(tmp_path / "named.csv")
    (10 ** (frame / 10)).add_suffix(" (linear)").to_csv(tmp_path / "linear.csv", index=False)
    np.save(tmp_path / "plain.npy", rows)
    (tmp_path / "cell.toml").write_text("placements = 'named.csv'")
    cells = [
        load_scenario(tmp_path / "cell.toml"),
        Scenario().replace(placements=tmp_path / "linear.csv"),
        Scenario(placements=tmp_path / "plain.npy", relays=2),
    ]
    for cell in cells:
        assert cell.relays == 2 and cell.placements == pytest.approx(rows)
    drawn = gains_in(cells[0], MarcVectorEnv(400, cells[0]).reset(seed=0)[0])
    assert np.abs(drawn[:, None] - rows).max(axis=2).min(axis=0).max() < 1e-3  # every row comes up
    assert Scenario(placements=np.zeros((10**6, 3))).users == 1


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"placements": np.zeros((40, 6))}, "has 6 columns"),
        ({"placements": np.zeros(7)}, "rows × links"),
        ({"placements": [[0, 0, 0], [0, np.nan, 0]]}, "row 2, column U1B: NaN"),
        ({"placements": [[0, 200, 0]]}, "above the largest gain"),
        ({"placements": np.zeros((4, 7)), "users": 2}, "has links for 3"),
        ({"placements": "randon"}, "randon"),
        ({"placements": "random", "trace": np.ones((9, 7))}, "no placements"),
        ({"placements": "random", "snr_db": 100}, "at most 80"),
        ({"placements": place_users(30, 4, 3)[:25], "relays": 1}, "for relays=3"),
        ({"users": 4}, "placements='random'"),
    ],
)
def test_bad_placements_name_the_cause(keywords, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(**keywords)


def test_nothing_takes_one_placement_for_all():
    cell = make_scenario("RandomCell-v0")
    for use in (solve_lambda, lambda s: solve_programme(s, 10), lambda s: s.mean_snr):
        with pytest.raises(InputError, match=r"scenario\.placed"):
            use(cell)
    with pytest.raises(InputError, match="needs gains_db"):
        cell.replace(placements=None)
    with pytest.warns(InputWarning, match="gains_db does nothing"):
        make_scenario("RandomCell-v0", gains_db=[0] * 7)
