"""Each solver's time and peak memory, in a process of its own. Run it on an idle machine.

Words on the command line pick the jobs whose names hold them all.
"""

import os
import subprocess
import sys

from marc_env import SCENARIOS, make_scenario
from marc_env.theory.programme import obstacle

OPTIMUM = "solve_programme(cell, 1000).value"
LARGE = "Scenario(gains_db=[-9] * 32 + [-15] * 32 + [0], k_relay=3, k_base=4)"
TEMPLATE = """
import resource, sys, time
from agents import TunedPolicy
from agents.scoring.setting import evaluation_inputs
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

if __name__ == "__main__":
    os.environ["MARC_CACHE_DIR"] = ""
    fixed = [name for name, keywords in SCENARIOS.items() if "placements" not in keywords]
    cells = {name: f"make_scenario({name!r})" for name in fixed} | {"32 users, K = 3, 4": LARGE}
    jobs = []
    for name in cells:
        planned = name not in SCENARIOS or obstacle(make_scenario(name), 1000) is None
        calls = [OPTIMUM] if planned else ["hindsight(1000)", "tune()"]
        jobs += [(name, call) for call in ["solve_lambda(cell.relaxed()).throughput", *calls]]
    for packets in (20, 45):  # a buffer's size, for about ten times the states
        name = f"{(packets + 1) ** 3:,} states"
        cells[name] = f"make_scenario('MaxLink-v0', buffer_size={2 * packets})"
        jobs.append((name, OPTIMUM))
    jobs += [("marc/StrongRelay-v0", f"hindsight({slots})") for slots in (1000, 10_000, 50_000)]
    jobs = [job for job in jobs if all(word in " ".join(job) for word in sys.argv[1:])]
    print(f"{'':<64}   value  seconds       MB")
    for name, call in jobs:
        print(f"{name:<24}{call:<40}", end="", flush=True)
        subprocess.run(
            [sys.executable, "-c", TEMPLATE.format(cell=cells[name], call=call)], check=True
        )
