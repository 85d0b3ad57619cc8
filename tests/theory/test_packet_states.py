"""The packet programme counts its states before it makes them."""

import math
import tracemalloc

import pytest

from marc_env import InputError, make_scenario, solve_programme
from marc_env.theory.optimum import packets


def states_of(relays, deadline, held, horizon):
    """The states that exploring finds, for buffers of `held` packets."""
    return len(packets._explore(relays, deadline, 2.0, 2.0 * held, horizon).queues)


@pytest.mark.parametrize("relays", [1, 3])
@pytest.mark.parametrize("deadline", [None, 1, 5])
@pytest.mark.parametrize(("held", "horizon"), [(2, math.inf), (2, 4), (math.inf, 7), (1, 1)])
def test_the_count_is_that_of_exploring_for_whole_packets(relays, deadline, held, horizon):
    sizes = relays, deadline, held, horizon
    assert packets.fewest_states(*sizes) == states_of(*sizes)


@pytest.mark.parametrize("deadline", [None, 5])
@pytest.mark.parametrize("held", [1e-8, 0.5, 1.5, 2 + 1e-9, 2.3])
def test_the_count_refuses_nothing_that_fits_where_a_buffer_ends_within_a_packet(deadline, held):
    sizes = 2, deadline, held, math.inf
    assert packets.fewest_states(*sizes) <= states_of(*sizes)


@pytest.mark.parametrize(
    ("changes", "horizon"),
    [({"deadline": 200}, 1000), ({"deadline": 1000}, 10), ({"deadline": None}, 10_000_000)],
)
def test_too_many_states_are_refused_in_little_memory(changes, horizon):
    cell = make_scenario("PacketDeadline-v0", **changes)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="states of the queues"):
            solve_programme(cell, horizon)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 5_000_000
