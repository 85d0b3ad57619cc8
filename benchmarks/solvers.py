"""Measure each solver's time and peak memory, in a process of its own, on an idle machine.

Words on the command line pick the jobs whose names hold them all.
"""

import os
import subprocess
import sys
from typing import NamedTuple

from marc_env import SCENARIOS, make_scenario
from marc_env.theory.optimum.programme import Method, method_for

OPTIMUM = "solve_programme(cell, 1000).value"
LARGE = "Scenario(gains_db=[-9] * 32 + [-15] * 32 + [0], k_relay=3, k_base=4)"
TEMPLATE = """
import resource, sys, time
from agents import TunedPolicy
from agents.scoring.episodes.setting import evaluation_inputs
from marc_env import *
cell = {cell}
def hindsight(slots):
    snr, arrivals = evaluation_inputs(cell, 1, slots, 0)
    return hindsight_bound(cell, snr[0], arrivals[0] if cell.traffic else None)
def tune():
    return TunedPolicy(cell) and float("nan")
start = time.perf_counter()
value = {call}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak /= 1e6 if sys.platform == "darwin" else 1e3
print(f"{{value:>8.4f}} {{time.perf_counter() - start:>8.2f}} {{peak:>8.0f}}")
"""


class Job(NamedTuple):
    """One call of a solver on one scenario, as Python source for `TEMPLATE`."""

    name: str
    cell: str
    call: str


def scenario_jobs(name: str, cell: str, has_programme: bool) -> list[Job]:
    """Return a scenario's jobs: λ*, then the dynamic programme or else what stands in for it."""
    calls = ["solve_lambda(cell.relaxed()).throughput"]
    calls += [OPTIMUM] if has_programme else ["hindsight(1000)", "tune()"]
    return [Job(name, cell, call) for call in calls]


def all_jobs() -> list[Job]:
    """Return the jobs of the registered scenarios without placements, and some of large sizes."""
    jobs = []
    for name, keywords in SCENARIOS.items():
        if "placements" not in keywords:
            method = method_for(make_scenario(name), 1000)
            has_programme = isinstance(method, Method) or method.heuristic is not None
            jobs += scenario_jobs(name, f"make_scenario({name!r})", has_programme)
    jobs += scenario_jobs("32 users, K = 3, 4", LARGE, has_programme=True)
    for packets in (20, 45):  # a buffer's size, for about ten times the states
        cell = f"make_scenario('MaxLink-v0', buffer_size={2 * packets})"
        jobs.append(Job(f"{(packets + 1) ** 3:,} states", cell, OPTIMUM))
    name = "marc/StrongRelay-v0"
    for slots in (1000, 10_000, 50_000):
        jobs.append(Job(name, f"make_scenario({name!r})", f"hindsight({slots})"))
    return jobs


def main() -> None:
    """Run the jobs that the command line picks, with the result cache off, and print a table."""
    os.environ["MARC_CACHE_DIR"] = ""
    print(f"{'':<64}   value  seconds       MB")
    for job in all_jobs():
        if all(word in f"{job.name} {job.call}" for word in sys.argv[1:]):
            print(f"{job.name:<24}{job.call:<40}", end="", flush=True)
            code = TEMPLATE.format(cell=job.cell, call=job.call)
            subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    main()
