"""Each solver's time and peak memory, in a process of its own. Run it on an idle machine."""

import subprocess
import sys

from marc_env import SCENARIOS

LARGE = "Scenario(gains_db=[-9] * 32 + [-15] * 32 + [0], k_relay=3, k_base=4)"
TEMPLATE = """
import resource, sys, time
import numpy as np
from marc_env import *
cell = {cell}
draw = lambda slots: np.random.default_rng(0).exponential(size=(slots, cell.links)) * cell.mean_snr
start = time.perf_counter()
value = {call}
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak /= 1e6 if sys.platform == "darwin" else 1e3
print(f"{{value:>8.4f}} {{time.perf_counter() - start:>8.1f}} {{peak:>8.0f}}")
"""

if __name__ == "__main__":
    cells = {name: f"make_scenario({name!r})" for name in SCENARIOS} | {"32 users, K = 3, 4": LARGE}
    calls = ["solve_lambda(cell).throughput", "solve_programme(cell, 1000).value"]
    jobs = [(name, call) for name in cells for call in calls]
    jobs += [
        ("marc/StrongRelay-v0", f"hindsight_bound(cell, draw({slots}))")
        for slots in (1000, 10_000, 50_000)
    ]
    print(f"{'':<62}   value  seconds       MB")
    for name, call in jobs:
        print(f"{name:<22}{call:<40}", end="", flush=True)
        subprocess.run(
            [sys.executable, "-c", TEMPLATE.format(cell=cells[name], call=call)], check=True
        )
