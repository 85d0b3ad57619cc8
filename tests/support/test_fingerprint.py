"""A fingerprint sees the values of our objects, and not how we keep them."""

import numpy as np
import pytest

import agents
from marc_env import Scenario
from marc_env.support.fingerprint import fingerprint

CELL = Scenario(buffer_size=5)


class Mine(agents.MyopicPolicy):
    def __init__(self, **attributes):
        super().__init__(CELL)
        vars(self).update(attributes)


class Channel:
    def __init__(self, gain):
        self.gain = gain

    def draw(self, rng, mean_snr, slots, envs, state):
        return np.full((slots, envs, len(mean_snr)), self.gain), None, None


def class_of_ours(module, attribute):
    namespace = {"__name__": module}
    exec(f"class Ours:\n  def __init__(self, x): self.{attribute} = x", namespace)
    return namespace["Ours"]


def test_moving_a_class_and_renaming_its_private_attribute_changes_nothing():
    before = class_of_ours("agents.base", "_level")
    after = class_of_ours("marc_env.errors", "_height")
    assert fingerprint(before(1)) == fingerprint(after(1)) != fingerprint(after(2))


def test_a_scenario_stands_as_its_keywords():
    assert fingerprint(Scenario().replace(buffer_size=5)) == fingerprint(CELL)


def test_stored_digests_of_our_objects_stay_valid():
    """If this fails, stored benchmarks whose code holds such an object are refused."""
    values = [CELL, agents.MyopicPolicy(CELL), agents.MyopicPolicy(CELL).predict, agents.score]
    assert fingerprint(values).digest == "8914afee231adc06"


@pytest.mark.parametrize(
    "make",
    [
        lambda x: Scenario(buffer_size=x),
        lambda x: Scenario(trace=np.full((9, 5), x), trace_unit="linear"),
        lambda x: Scenario(placements=np.array([[-3.0] * 5, [-x] * 5])),
        lambda x: Scenario(channel=Channel(float(x))),
        lambda x: agents.MyopicPolicy(Scenario(snr_db=x)).predict,
        lambda x: agents.RandomPolicy(CELL, seed=x),
        lambda x: Mine(_level=x),
        lambda x: Mine(**{f"_level_{x}": 0}),
        lambda x: Mine(counts_slots=x == 1),
    ],
)
def test_a_changed_value_is_noticed(make):
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))
