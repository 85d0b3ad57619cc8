"""The coarse grid's time against its number of states. Run it on an idle machine.

Each row has ten times the states of the one before. The first series lengthens the deadline of
three relays, and the second adds a relay to a cell with buffers of 5.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import statistics
import time
from collections.abc import Iterable

from marc_env import Scenario, make_scenario
from marc_env.theory.optimum.grid_solver import induct
from marc_env.theory.options import shortlist
from marc_env.theory.sampling import observed_slots

HORIZON = 1000
ROUNDS = 3


def show_series(title: str, scenarios: Iterable[Scenario], intervals: int) -> None:
    """Print the median time of backward induction on each scenario, and its ratio to the last."""
    print(f"{title:<22}{'States':>11}{'Backups':>9}{'Seconds':>9}{'Ratio':>7}")
    previous = None
    for scenario in scenarios:
        sample = shortlist(scenario, observed_slots(scenario, 2**14, 0))
        induct(scenario, sample, 1, 1)  # compiles the kernel
        times: list[float] = []
        while len(times) < ROUNDS and sum(times) < 10:
            start = time.perf_counter()
            solved = induct(scenario, sample, intervals, HORIZON)
            times.append(time.perf_counter() - start)
        seconds = statistics.median(times)
        ratio = "" if previous is None else f"{seconds / previous:.1f}"
        size = f"{solved.policy.grid.states:>11,}{len(solved.gains):>9}"
        print(f"{'':<22}{size}{seconds:>9.2f}{ratio:>7}", flush=True)
        previous = seconds


def equal_relays(count: int) -> Scenario:
    """Return a cell of three users and so many relays with equal links and buffers of 5."""
    gains = [-8.0] * (3 * count) + [-20.0] * 3 + [-5.0] * count
    return Scenario(gains_db=gains, relays=count, buffer_size=5)


if __name__ == "__main__":
    deadlines = [make_scenario("Deadline-v0", deadline=slots) for slots in (4, 5, 6, 7)]
    show_series("Deadlines of 4 to 7", deadlines, intervals=3)
    show_series("2 to 4 relays", map(equal_relays, (2, 3, 4)), intervals=9)
