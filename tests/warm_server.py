"""What the tests' worker processes start from: see `shortcuts.warm_processes`."""

import gc

import scipy.stats  # noqa: F401
import shortcuts  # noqa: F401

import agents.experiments.executors
import agents.learned.training  # noqa: F401
from marc_env import MarcVectorEnv
from marc_env.theory import cache

gc.set_threshold(50_000)
cache.WORTH_KEEPING_SECONDS = 0.02

_env = MarcVectorEnv(1)
_env.reset(seed=0)
_env.step([0])  # Numba sets itself up on the first call of a kernel
gc.freeze()
