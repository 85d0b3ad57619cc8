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
    """A channel model that is not proportional to the mean SNR, with a state and an estimate."""

    def draw(self, rng, mean_snr, slots, envs, state):
        state = rng.uniform(0.5, 1, (envs, 1)) if state is None else state
        snr = np.minimum(state * mean_snr * rng.exponential(size=(slots, envs, len(mean_snr))), 2)
        return snr, snr / 2, state


def gains_in(scenario, obs):
    """Return the placement's gains in dB that observations show."""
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
    pair = [MarcVectorEnv(envs, cell) if envs else MarcEnv(cell) for cell in (fixed, placed)]
    actions = np.random.default_rng(0).integers(len(fixed.actions), size=(300, envs or 1))
    steps = [[env.reset(seed=3), *(env.step(a if envs else a[0]) for a in actions)] for env in pair]
    for (obs, *rest), (longer, *same) in zip(*steps, strict=True):
        assert data_equivalence((obs, rest), (longer[..., : fixed.layout.width], same), exact=True)
    tails = np.array([longer[..., fixed.layout.width :] for longer, *_ in steps[1]])
    tail = np.broadcast_to(np.log2(1 + fixed.mean_snr), (*tails.shape[:-1], fixed.links))
    np.testing.assert_allclose(tails, tail, rtol=1e-6)


def literal_gains(count, rng):
    """Draw the gains of two users and two relays, placed by rejection from a square."""

    def point(centre, radius):
        while True:
            x, y = rng.uniform(-radius, radius, 2)
            if x * x + y * y <= radius**2:
                return np.array([centre + x, y])

    rows = []
    for _ in range(count):
        u1 = point(1, 0.4)
        u2 = point(1, 0.4)
        r1 = point(0.5, 0.25)
        r2 = point(0.5, 0.25)
        links = [u1 - r1, u2 - r1, u1 - r2, u2 - r2, u1, u2, r1, r2]
        rows.append([-18 - 30 * np.log10(max(np.hypot(*d), 0.1)) + rng.normal(0, 4) for d in links])
    return np.array(rows)


@pytest.fixture(scope="module")
def literal():
    return literal_gains(4000, np.random.default_rng(0))


@pytest.mark.parametrize("source", ["environment", "place_users"])
def test_random_placements_have_the_stated_distribution(source, literal):
    if source == "environment":
        env = MarcVectorEnv(4000, placements="random", users=2, relays=2)
        drawn = gains_in(env.scenario, env.reset(seed=0)[0])
    else:
        drawn = place_users(4000, 2, 2)
    assert stats.ks_2samp(drawn, literal).pvalue.min() > 1e-3
    assert np.corrcoef(drawn.T) == pytest.approx(np.corrcoef(literal.T), abs=0.08)


def test_without_shadowing_the_gains_give_the_lengths_that_the_discs_allow():
    gains_db = place_users(4000, 1, exponent=2, shadowing_db=0)
    lengths = 10 ** ((-18 - gains_db) / 20)
    assert lengths.min(axis=0) == pytest.approx([0.1, 0.6, 0.25], abs=0.01)
    assert lengths.max(axis=0)[1:] == pytest.approx([1.4, 0.75], abs=0.01)


@pytest.fixture
def four_pairs():
    """Eight instances, as four pairs of copies, without a time limit."""
    return MarcVectorEnv(8, make_scenario("RandomCell-v0"), None, copies=2)


def test_only_copies_share_a_placement(four_pairs):
    gains = gains_in(four_pairs.scenario, four_pairs.reset(seed=1)[0])
    assert (gains[::2] == gains[1::2]).all()
    assert len(np.unique(gains, axis=0)) == 4


def test_a_restart_gives_only_the_restarted_pair_a_new_placement(four_pairs):
    before = gains_in(four_pairs.scenario, four_pairs.reset(seed=1)[0])
    after = gains_in(four_pairs.scenario, four_pairs.restart(np.arange(8) < 2))
    assert (after[2:] == before[2:]).all()
    assert (after[0] == after[1]).all()
    assert (after[0] != before[0]).all()


def test_the_fading_varies_around_each_instance_s_own_means_also_after_a_restart(four_pairs):
    four_pairs.reset(seed=1)
    four_pairs.restart(np.arange(8) < 2)
    observations = [four_pairs.step(np.zeros(8, int))[0] for _ in range(2500)]
    seen = four_pairs.scenario.layout.read(observations)
    assert (seen.snr / seen.mean_snr).mean(axis=0) == pytest.approx(np.ones((8, 7)), abs=0.08)


@pytest.fixture
def six_users():
    return gym.make("marc_env:marc/Traffic-v0", placements="random", users=6)


def placement(env, seed):
    """Reset the environment, and return the gains in dB that it shows."""
    return gains_in(env.unwrapped.scenario, env.reset(seed=seed)[0])


def test_a_placement_depends_on_the_seed_alone(six_users):
    first, other_seed, same_seed, unseeded = (placement(six_users, s) for s in (1, 2, 1, None))
    assert len(first) == 13
    assert (first == same_seed).all()
    assert (first != other_seed).all()
    assert (first != unseeded).all()


def test_a_placement_can_be_given(six_users):
    gains_db = placement(six_users, 2)
    obs, _ = six_users.reset(seed=1, options={"gains_db": gains_db})
    assert gains_in(six_users.unwrapped.scenario, obs) == pytest.approx(gains_db, abs=1e-4)


def test_a_given_placement_leaves_the_seed_s_fading_alone(six_users):
    layout = six_users.unwrapped.scenario.layout
    gains_db = placement(six_users, 2)
    drawn = layout.read(six_users.reset(seed=1)[0])
    given = layout.read(six_users.reset(seed=1, options={"gains_db": gains_db})[0])
    assert given.snr / given.mean_snr == pytest.approx(drawn.snr / drawn.mean_snr, rel=1e-4)


def test_a_copy_or_a_pickle_draws_the_same_next_placement(six_users):
    six_users.reset(seed=1, options={"gains_db": placement(six_users, 2)})
    for twin in (copy.deepcopy(six_users), pickle.loads(pickle.dumps(six_users))):
        assert (twin.reset()[0] == copy.deepcopy(six_users).reset()[0]).all()


@pytest.mark.parametrize("gains_db", [[0] * 7, [np.nan] * 13, "abc", [[0] * 13] * 2])
def test_a_bad_given_placement_is_refused(six_users, gains_db):
    six_users.reset(seed=1)
    with pytest.raises(InputError, match="gains_db"):
        six_users.reset(options={"gains_db": gains_db})


def test_each_instance_can_be_given_its_placement():
    rows = place_users(3)
    vector = MarcVectorEnv(3, placements="random")
    obs, _ = vector.reset(options={"gains_db": rows})
    assert gains_in(vector.scenario, obs) == pytest.approx(rows, abs=1e-4)


def test_the_number_of_users_is_the_id_s_unless_it_is_given():
    assert make_scenario("LargeCell-v0", placements="random").users == 8
    assert make_scenario("Paper-v0", placements="random", relays=3).users == 3
    assert make_scenario("RandomNetwork-v0").replace(relays=1).links == 9
    assert make_scenario("RandomNetwork-v0", placements=place_users(5, 2, 3)).users == 2


def test_replace_keeps_a_given_number_of_users_unless_it_is_replaced():
    many = make_scenario("RandomCell-v0", users=6)
    assert many.replace(buffer_size=1).users == 6
    assert many.replace(users=1).links == 3


def test_a_given_number_of_users_survives_keywords_and_a_pickle():
    many = make_scenario("RandomCell-v0", users=6)
    assert Scenario(**many.keywords()) == many == pickle.loads(pickle.dumps(many))


@pytest.fixture
def stored_rows(tmp_path):
    """Thirty placements, which are also written to `tmp_path` in each form of file."""
    rows = place_users(30, 2, 2)
    names = Scenario(relays=2, gains_db=[0] * 8).layout.link_names
    frame = pd.DataFrame(rows, columns=names)
    frame[names[::-1]].to_csv(tmp_path / "named.csv")
    (10 ** (frame / 10)).add_suffix(" (linear)").to_csv(tmp_path / "linear.csv", index=False)
    np.save(tmp_path / "plain.npy", rows)
    (tmp_path / "cell.toml").write_text("placements = 'named.csv'")
    return rows


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("cell.toml", load_scenario),
        ("linear.csv", lambda path: Scenario().replace(placements=path)),
        ("plain.npy", lambda path: Scenario(placements=path, relays=2)),
    ],
)
def test_placements_load_as_a_trace_does(stored_rows, tmp_path, name, load):
    cell = load(tmp_path / name)
    assert cell.relays == 2
    assert cell.placements == pytest.approx(stored_rows)


def test_every_stored_placement_is_drawn(stored_rows, tmp_path):
    cell = load_scenario(tmp_path / "cell.toml")
    drawn = gains_in(cell, MarcVectorEnv(400, cell).reset(seed=0)[0])
    distances = np.abs(drawn[:, None] - stored_rows).max(axis=2)
    assert distances.min(axis=0).max() < 1e-3


def test_a_million_placements_are_allowed():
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


@pytest.mark.parametrize(
    "use",
    [solve_lambda, lambda cell: solve_programme(cell, 10), lambda cell: cell.mean_snr],
    ids=["solve_lambda", "solve_programme", "mean_snr"],
)
def test_nothing_takes_one_placement_for_all(use):
    cell = make_scenario("RandomCell-v0")
    with pytest.raises(InputError, match=r"scenario\.placed"):
        use(cell)


def test_removing_the_placements_needs_gains():
    cell = make_scenario("RandomCell-v0")
    with pytest.raises(InputError, match="needs gains_db"):
        cell.replace(placements=None)


def test_gains_beside_placements_get_a_warning():
    with pytest.warns(InputWarning, match="gains_db does nothing"):
        make_scenario("RandomCell-v0", gains_db=[0] * 7)
