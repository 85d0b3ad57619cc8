"""A process that was forked from one that used torch's threads loads and plays runs."""

import multiprocessing
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from agents.support.rng_lock import global_generators

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")

RUNS = Path(__file__).parents[1] / "fixtures" / "v1"
SCRIPT = """
import multiprocessing, sys
import numpy as np, torch
from stable_baselines3 import PPO
import agents
from marc_env import MarcEnv, Scenario

def play():
    mlp = agents.load(sys.argv[1] + "/mlp")
    scorer = agents.load(sys.argv[1] + "/scorer", Scenario(users=3))
    rng, actions = np.random.default_rng(0), []
    for agent in (mlp, scorer):
        obs = rng.random((4000, agent.scenario.layout.width), np.float32)
        actions.append(agent.predict(obs)[0].tolist())
    return actions, torch.get_num_threads(), agents.evaluate(own, Scenario(), 200, 3).throughput

torch.set_num_threads(2)
torch.ones(10**6).exp()  # starts the second thread
own = PPO("MlpPolicy", MarcEnv(), policy_kwargs={"net_arch": [256, 256]}, seed=0)
here = play()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(play).get(timeout=60) == here, here[1])
"""


def test_a_pool_plays_runs_and_a_users_model_as_its_parent_with_two_torch_threads_did():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", SCRIPT, str(RUNS)]
    assert subprocess.check_output(command, env=environment, text=True).split() == ["True", "2"]


def take_a_turn():
    with global_generators():
        pass


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_does_not_wait_for_a_thread_that_trains_in_its_parent():
    child = multiprocessing.get_context("fork").Process(target=take_a_turn, daemon=True)
    forking = threading.Thread(target=child.start)
    with global_generators():
        forking.start()
        forking.join()
    child.join(30)
    child.kill()
    assert child.exitcode == 0
