"""A policy that one of the baselines clearly beats is never called the optimum."""

import numpy as np
import pytest

import agents
from agents.analytic.optimal import OptimalPolicy
from agents.scoring.statistics import is_clearly_positive
from marc_env import make_scenario

CELL = make_scenario("StrongRelay-v0", k_relay=1, k_base=1, rates=[1], buffer_size=2)


@pytest.mark.parametrize("placed", [False, True])
def test_a_solver_s_policy_that_idles_is_not_the_optimum(uncached, placed):
    uncached.setattr(OptimalPolicy, "act", lambda self, seen, *_: np.zeros(len(seen), int))
    cell = CELL.replace(placements=[CELL.gains_db, np.add(CELL.gains_db, 1)]) if placed else CELL
    card = agents.score("myopic", cell, 8, 200)
    assert card["bound"]["kind"] != "optimum"
    assert "optimal" not in card["throughput"]
    assert "programme" not in card["bounds"]
    assert card["share_of_bound"]["myopic"] < 1
    assert "regret" not in card
    assert "a solver that fails here" in " ".join(card["notes"])
    assert "in doubt" not in str(card)


@pytest.mark.parametrize("seed", range(12))
def test_a_baseline_s_luck_in_a_few_short_episodes_leaves_the_optimum(seed):
    card = agents.score("myopic", CELL, 2 + seed % 3, 4, seed)
    assert card["bound"]["kind"] == "optimum"


def test_equal_values_are_not_proof_by_themselves():
    assert not is_clearly_positive(np.full(3, 0.1), least_spread=0.1)
    assert is_clearly_positive(np.full(3, 0.1), least_spread=1e-4)
