"""Each of xdist's two workers compiles half of the slow kernels, and finds the rest in the cache.

Left to the tests, several processes would compile the same kernel at the same time.
"""

import numpy as np

from marc_env import MarcEnv, MarcVectorEnv, make_scenario
from marc_env.envs.observation import read
from marc_env.rules.action_outcomes import outcomes
from marc_env.theory.options import shortlist


def those_that_play():
    cell = make_scenario("Traffic-v0")
    vector, single = MarcVectorEnv(2, cell, per_user=True), MarcEnv(cell)
    for env, action in ((vector, [0, 0]), (single, 0)):
        env.reset(seed=0)
        for _ in range(50):  # the single one plays its first slots uncompiled
            env.step(action)


def those_that_choose():
    for name in ("Paper-v0", "Traffic-v0"):
        cell = make_scenario(name)
        env = MarcVectorEnv(2, cell)
        seen = read(cell, env.reset(seed=0)[0])
        outcomes(cell, seen)
        for dtype in (np.float32, np.float64):
            shortlist(cell, seen.snr.astype(dtype))


BY_WORKER = {"gw0": those_that_choose, "gw1": those_that_play}
