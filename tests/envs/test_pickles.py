"""An environment's pickle holds its state and nothing else, and is checked when it is read."""

import io
import pickle

import gymnasium as gym
import numpy as np
import pytest
from fixtures.record import carry_on

from marc_env import InputError, MarcEnv, MarcVectorEnv, make_scenario, place_users

CELLS = {
    "paper": make_scenario(),
    "noisy": make_scenario("NoisyCSI-v0", correlation=0.9),
    "traffic": make_scenario("BusyNetwork-v0"),
    "packets": make_scenario("PacketDeadline-v0"),
    "placements": make_scenario("RandomNetwork-v0", deadline=3),
    "trace": make_scenario(trace=np.random.default_rng(0).exponential(size=(900, 5))),
}
KINDS = {
    "single": lambda cell: MarcEnv(cell, per_user=True),
    "vector": lambda cell: MarcVectorEnv(70, cell, copies=2, per_user=True),
}


@pytest.fixture(params=[(kind, cell) for kind in KINDS for cell in CELLS], ids="-".join)
def env(request):
    """An environment in the middle of an episode."""
    kind, cell = request.param
    environment = KINDS[kind](CELLS[cell])
    environment.reset(seed=1)
    for action in [0, 3, 1, 2, 3, 1, 0]:
        environment.step(np.full(70, action) if kind == "vector" else action)
    if kind == "vector":
        environment.restart(np.arange(70) < 10)
    return environment


def test_a_pickle_goes_on_as_the_original_does(env):
    twin = pickle.loads(pickle.dumps(env))
    np.testing.assert_array_equal(carry_on(twin), carry_on(env))


def test_a_pickle_names_none_of_our_classes_but_the_environment_and_its_scenario(env):
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("marc_env"):
                named.add(name)
            return super().find_class(module, name)

    Noting(io.BytesIO(pickle.dumps(env))).load()
    assert named == {type(env).__name__, "Scenario"}


def test_a_pickle_keeps_no_private_attribute_of_ours(env):
    private = {name for name in env.__getstate__()["attributes"] if name.startswith("_")}
    assert private <= {"_np_random", "_np_random_seed", "_spec"}  # Gymnasium's


def test_an_environment_that_was_never_reset_is_pickled_with_a_users_attribute():
    env = MarcEnv()
    env.label = "mine"
    twin = pickle.loads(pickle.dumps(env))
    assert twin.label == "mine"
    np.testing.assert_array_equal(twin.reset(seed=0)[0], env.reset(seed=0)[0])


def test_a_pickle_renders_the_slot_that_was_played():
    env = MarcEnv(CELLS["packets"], render_mode="rgb_array")
    env.reset(seed=0)
    env.step(3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).render(), env.render())


@pytest.mark.parametrize(
    ("part", "name"),
    [("queues", "queues"), ("queues", "owners"), ("feed", "snr"), ("feed", "arrivals")],
)
@pytest.mark.parametrize("kind", KINDS)
def test_an_array_of_another_shape_is_refused_before_a_kernel_gets_it(kind, part, name):
    env = KINDS[kind](CELLS["traffic"])
    env.reset(seed=0)
    state = env.__getstate__()
    state["episode"][part][name] = state["episode"][part][name][..., :-1]
    with pytest.raises(InputError, match=f"its {name} has the shape"):
        env.__setstate__(state)


def test_gains_db_is_the_placement_that_reset_was_given():
    table = place_users(3)
    env = gym.make("marc/RandomCell-v0")
    env.reset(options={"gains_db": table[2]})
    assert env.unwrapped.gains_db == tuple(table[2])


def test_gains_db_is_the_placement_that_each_instance_observes():
    env = MarcVectorEnv(4, make_scenario("RandomCell-v0"))
    env.reset(seed=0)
    obs = env.restart(np.array([True, False, False, True]))
    mean_snr = env.scenario.layout.read(obs).mean_snr
    np.testing.assert_allclose(10 ** ((env.gains_db + 10) / 10), mean_snr, rtol=1e-5)


def test_gains_db_is_unknown_before_the_first_placement():
    assert np.isnan(gym.make("marc/RandomCell-v0").unwrapped.gains_db).all()
