"""What the commands print, and the slices of a policy map."""

import numpy as np
import pytest

import agents
from agents.pictures.policy import Slice, mode_map
from marc_env import InputError, make_scenario

SHORT = ("--episodes", 4, "--slots", 20)
pytestmark = pytest.mark.usefixtures("rough")


def test_the_delays_and_the_users_rates_are_behind_a_flag(marc):
    _, brief, _ = marc("evaluate", "--env", "SmallBuffer-v0", *SHORT)
    _, full, _ = marc("evaluate", "--env", "SmallBuffer-v0", *SHORT, "--details")
    assert "100% is the episode optimum" in brief
    for word in ("Jain", "U1", "Mean delay", "Little"):
        assert word in full
        assert word not in brief


def test_a_scenario_with_a_deadline_shows_its_delays_without_the_flag(marc):
    _, out, _ = marc("evaluate", "--env", "PacketDeadline-v0", "--deadline", 3, *SHORT)
    assert "Mean delay" in out


@pytest.mark.usefixtures("no_drawing")
def test_a_sweep_warns_only_about_the_agents_that_it_draws(marc, tmp_path):
    command = "sweep --env MaxLink-v0 --correlation 0.9 --vary snr_db=30 --agent myopic --out s"
    _, out, _ = marc(*command.split(), *SHORT)
    assert "The outage has no interval for myopic:" in out
    assert "lambda" not in out
    assert "lambda, backpressure" in (tmp_path / "s/results.md").read_text()


def test_a_slice_holds_the_other_relays_fixed_at_ages_of_their_own():
    cell = make_scenario("Deadline-v0")
    (queues,) = Slice(2, 1.5, 4).checked(cell).queues(cell, np.array([7.0]))
    assert queues.tolist() == [[0, 0, 0, 1.5, 0, 0], [0, 0, 0, 0, 7, 0], [0, 0, 1.5, 0, 0, 0]]


def test_a_map_tells_its_own_relay_from_the_others():
    cell = make_scenario("MaxLink-v0")
    policy = agents.MyopicPolicy(cell)
    shares = mode_map(policy, cell, np.array([0.0, 2.0]), np.array([1e6]), at=Slice(3, 2.0))
    (_, _, own_when_empty, _, others_when_empty), (_, _, own, _, _) = shares[0]
    assert (own_when_empty, own) == (0, 1)
    # Each other relay's link carries a packet if its SNR is at least 3.
    assert others_when_empty == pytest.approx(1 - (1 - np.exp(-3 / 10**0.5)) ** 2, abs=0.03)


@pytest.mark.parametrize(
    ("env_id", "at", "message"),
    [
        ("MaxLink-v0", Slice(relay=4), "from 1 to 3"),
        ("MaxLink-v0", Slice(other_backlog=3), "whole packets"),
        ("MaxLink-v0", Slice(other_backlog=8), "other_backlog=8"),
        ("MaxLink-v0", Slice(expires_in=1), "needs a deadline"),
        ("Deadline-v0", Slice(expires_in=5), "from 0 to 4"),
        ("Paper-v0", Slice(other_backlog=1), "several relays"),
    ],
)
def test_a_slice_that_cannot_occur_is_refused(env_id, at, message):
    with pytest.raises(InputError, match=message):
        at.checked(make_scenario(env_id))


def test_render_plots_several_relays_with_a_deadline(marc, tmp_path):
    command = "render --policy --env PacketDeadline-v0 --deadline 4 --relay 2 --other-backlog 2"
    assert marc(*command.split(), "--out", "a.svg")[0] == 0
    assert "Backlog of relay 2" in (tmp_path / "a.svg").read_text()
