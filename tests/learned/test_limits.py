"""The lists of each learner's hyperparameters, against Stable-Baselines3."""

import inspect

import pytest

from agents.learned.limits import ARGUMENTS
from agents.learned.models import algorithm_of
from agents.learned.settings import HYPERPARAMETERS, RECIPES


@pytest.mark.parametrize("algo", RECIPES)
def test_the_listed_arguments_are_those_of_sb3s_signature(algo):
    accepted = inspect.signature(algorithm_of(algo)).parameters
    expected = [name for name in HYPERPARAMETERS if name in accepted]
    assert sorted(ARGUMENTS[RECIPES[algo].algorithm]) == sorted(expected)
