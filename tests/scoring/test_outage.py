"""The outage's interval where an episode's slots depend on each other, and its notes."""

import numpy as np
import pytest

import agents
from agents.scoring.comparison.result import metrics_of
from marc_env import make_scenario

pytestmark = pytest.mark.usefixtures("no_user_shares")
SLOTS = 40
SEEDS = 50


def outage_interval(cell, seed):
    played = agents.evaluate("max_link", cell, 200, SLOTS, seed)
    return metrics_of([played], cell.independent)["outage_interval"]


@pytest.mark.parametrize(
    "changes",
    [
        {"placements": "random", "snr_db": 25},
        {"correlation": 0.9999, "snr_db": 18},
        {"correlation": 0.9999, "snr_db": 25},
    ],
    ids=str,
)
def test_the_interval_covers_or_is_withheld(changes):
    cell = make_scenario("MaxLink-v0", **changes)
    # The truth is that of fifty times as many placements, or of two hundred times the episodes.
    episodes = 10_000 if "placements" in changes else 40_000
    truth = agents.evaluate("max_link", cell, episodes, SLOTS, seed=SEEDS).outage
    intervals = [outage_interval(cell, seed) for seed in range(SEEDS)]
    covered = [low <= truth <= high for low, high in filter(None, intervals)]
    print(f"{len(covered)} of {SEEDS} intervals are given, and {sum(covered)} of those cover")
    assert sum(covered) >= 0.9 * len(covered)
    assert len(covered) > SEEDS / 2 or truth < 0.001  # only a very rare outage has none


def test_an_outage_that_was_never_seen_on_frozen_fading_has_no_upper_limit():
    cell = make_scenario("MaxLink-v0", correlation=0.9999, snr_db=60)
    assert outage_interval(cell, seed=0) is None


def test_an_outage_that_was_never_seen_on_iid_fading_has_poissons_upper_limit():
    cell = make_scenario("MaxLink-v0", snr_db=60)
    assert outage_interval(cell, seed=0) == pytest.approx((0, -np.log(0.025) / (200 * SLOTS)))


@pytest.mark.usefixtures("rough")
def test_a_table_says_what_to_raise_for_a_withheld_interval():
    cell = make_scenario("MaxLink-v0", correlation=0.9999, snr_db=60)
    card = agents.score("max_link", cell, 4, 10)
    (note,) = (note for note in card["notes"] if "no interval" in note)
    assert "max_link" in note
    assert "Raise the number of episodes" in note


@pytest.mark.parametrize(("size", "is_noted"), [(3, True), (4, False), (None, False)])
def test_a_buffer_that_is_no_multiple_of_the_rate_is_noted(size, is_noted):
    card = agents.score([], make_scenario("PacketDeadline-v0", buffer_size=size), 2, 5)
    assert ("holds 1.5 packets" in str(card)) == is_noted


def test_marc_solve_notes_such_a_buffer_too(marc, rough):
    _, out, _ = marc("solve", "--env", "MaxLink-v0", "--buffer-size", 3)
    assert "holds 1.5 packets" in out


def test_rounding_does_not_make_a_whole_buffer_uneven():
    cell = make_scenario("MaxLink-v0", rates=[0.1], buffer_size=0.3)
    assert "no multiple" not in str(agents.score([], cell, 2, 5))
