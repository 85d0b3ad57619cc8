"""No baseline's scores depend on how users or relays are numbered."""

import numpy as np
import pytest

from agents import MyopicPolicy, TablePolicy, TunedPolicy, evaluate
from agents.analytic.catalogue import make_analytic
from marc_env import Scenario, make_scenario

ONE_SENDER = {"k_relay": 1, "k_base": 1}
PACKETS = {**ONE_SENDER, "rates": [2]}
THREE_EQUAL_USERS = [-3, -3, -3, -7, -7, -7, 0]
ONE_RELAY = [5, -5, -2, -12, -10, -2, -3]
TWO_RELAYS = [*(0, -5, -9), *(-8, -2, -4), *(-12, -9, -15), *(-7, 1)]
SLOTS = 120


class Indifferent(TablePolicy):
    """A user's own rule, under which most slots are ties."""

    def scores(self, table, seen, rows):
        return (table.delivered > 0) + 0.5 * (table.into_relay > 0)


class Rounded:
    """Rayleigh fading that shows only whether a link is up."""

    independent = True

    def draw(self, rng, mean_snr, slots, envs, state):
        snr = mean_snr * rng.exponential(size=(slots, envs, len(mean_snr)))
        return np.where(snr >= 3, 3.0, 0.0), None, None


def renumbered(cell, users, relays):
    """Return the cell whose user u is `users[u]` of the given one, and likewise for the relays."""
    to_relay, to_base, backhaul = cell.layout.split(np.array(cell.gains_db))
    gains = [*to_relay[relays][:, users].ravel(), *to_base[users], *backhaul[relays]]
    return cell.replace(gains_db=gains)


def played(name, cell, episodes=100):
    """Evaluate the named baseline on a cell. The name "own" stands for `Indifferent`."""
    agent = Indifferent(cell) if name == "own" else make_analytic(name, cell, SLOTS)[0]
    return evaluate(agent, cell, episodes, SLOTS)


@pytest.mark.parametrize("name", ["myopic", "edf"])
def test_packet_deadline_scores_the_same_with_its_relays_reversed(name):
    cell = make_scenario("PacketDeadline-v0")
    backward = played(name, renumbered(cell, [0], [2, 1, 0]))
    assert backward.throughput == pytest.approx(played(name, cell).throughput, abs=0.025)


@pytest.mark.parametrize("channel", [None, Rounded()], ids=["fading", "rounded"])
def test_three_equal_users_get_equal_shares_of_the_optimum(channel):
    cell = Scenario(gains_db=THREE_EQUAL_USERS, buffer_size=6, channel=channel, **PACKETS)
    shares = played("optimal", cell).user_throughput
    assert shares == pytest.approx([np.mean(shares)] * 3, abs=0.025)


def test_an_unequal_cell_is_as_fair_with_its_users_reversed():
    cell = Scenario(gains_db=[-6, -2, 3, -12, -8, -3, 0], buffer_size=6, **PACKETS)
    backward = played("optimal", renumbered(cell, [2, 1, 0], [0]))
    assert backward.fairness == pytest.approx(played("optimal", cell).fairness, abs=0.02)


CELLS = {
    "packets": (
        {"gains_db": TWO_RELAYS, "relays": 2, "deadline": 4, **PACKETS},
        "optimal lambda backpressure edf max_link myopic direct random own",
    ),
    "rounded": (
        {"gains_db": TWO_RELAYS, "relays": 2, **ONE_SENDER, "buffer_size": 4, "channel": Rounded()},
        "lambda backpressure max_link myopic direct own",
    ),
    "traffic": (
        {"gains_db": TWO_RELAYS, "relays": 2, "deadline": 4, "arrival_rate": 0.5},
        "backpressure edf max_link myopic direct own",
    ),
    "one relay": ({"gains_db": ONE_RELAY, **ONE_SENDER, "buffer_size": 2}, "fitted ba mml"),
    "one relay, rounded": (
        {"gains_db": ONE_RELAY, **ONE_SENDER, "buffer_size": 4, "channel": Rounded()},
        "planner myopic ba mml",
    ),
}


@pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for kind, (_, names) in CELLS.items() for name in names.split()]
)
@pytest.mark.usefixtures("rough")
def test_renumbering_changes_no_score_beyond_noise(kind, name):
    cell = Scenario(**CELLS[kind][0])
    users = [2, 1, 0]
    relays = list(reversed(range(cell.relays)))
    before = played(name, cell)
    after = played(name, renumbered(cell, users, relays))

    restored = np.array(after.user_throughput)[np.argsort(users)]
    assert restored == pytest.approx(before.user_throughput, abs=0.05)
    assert after.throughput == pytest.approx(before.throughput, abs=0.05)
    assert after.fairness == pytest.approx(before.fairness, abs=0.04)
    assert after.outage == pytest.approx(before.outage, abs=0.02)
    assert (after.delay or 0) == pytest.approx(before.delay or 0, rel=0.1, abs=0.02)


@pytest.mark.parametrize("name", ["lambda", "trusting"])
@pytest.mark.usefixtures("rough")
def test_equal_users_get_equal_shares_when_the_estimate_tells_nothing(name):
    cell = Scenario(gains_db=THREE_EQUAL_USERS, csi_accuracy=0, **ONE_SENDER)
    shares = played(name, cell, episodes=20).user_throughput
    assert shares == pytest.approx([np.mean(shares)] * 3, rel=0.2)


@pytest.mark.usefixtures("rough")
def test_tuned_gives_equal_relays_equal_prices():
    gains = [*(0, -9), *(-9, 0), *(-np.inf, -np.inf), *(-3, -3)]
    cell = Scenario(gains_db=gains, relays=2, buffer_size=6, **PACKETS)
    first, second = np.array(TunedPolicy(cell, 20).prices).swapaxes(0, 1)
    assert np.array_equal(first, second)


def test_a_tie_goes_to_the_strongest_link():
    cell = make_scenario("PacketDeadline-v0")
    action, _ = MyopicPolicy(cell).predict(cell.layout.write([4, 9, 5, 0, 1, 1, 1]))
    assert cell.actions[int(action)].relay == 1


@pytest.mark.parametrize("name", ["direct", "max_link", "own"])
def test_links_that_never_differ_take_exact_turns(name):
    cell = Scenario(
        trace=np.tile([1.0, 1, 1, 3, 3, 3, 1], (SLOTS, 1)), trace_unit="linear", **ONE_SENDER
    )
    assert played(name, cell, episodes=1).user_throughput == pytest.approx([2 / 3] * 3)


def test_an_episode_takes_the_same_turns_alone_and_in_a_batch():
    cell = Scenario(gains_db=TWO_RELAYS, relays=2, channel=Rounded(), **PACKETS)
    snr, *_ = Rounded().draw(np.random.default_rng(0), cell.mean_snr, 1, 50, None)
    obs = cell.layout.write(snr[0])
    slots = np.arange(50)
    agent = MyopicPolicy(cell)
    together, _ = agent.predict(obs, (slots,))
    alone = [agent.predict(obs[slot], (slots[[slot]],))[0] for slot in slots]
    assert np.array_equal(together, alone)
