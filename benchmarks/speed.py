"""`make bench`: marc-env beside CartPole-v1, measured in turns. Run it on an idle machine.

Each figure is the median over the rounds of a ratio whose two sides were timed back to back.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import functools
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from agents import LambdaPolicy, TrainSettings, evaluate
from marc_env import Scenario, load_trace

PAPER = "marc/Paper-v0"
TRAFFIC = "marc/Traffic-v0"
CARTPOLE = "CartPole-v1"
ROUNDS = 9

Job = Callable[[], Any]


def seconds(job: Job) -> float:
    """Run a job once, and return its wall time in seconds."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def peak_bytes(job: Job) -> int:
    """Run a job once, and return the most memory that it had allocated at one time."""
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def in_turns(first: Job, second: Job, rounds: int = ROUNDS) -> tuple[float, float, float]:
    """Time two jobs in turns, for `rounds` rounds after one that warms them up.

    Returns:
        The first job's median seconds, the second's, and the median ratio of first to second.
    """
    times = [(seconds(first), seconds(second)) for _ in range(rounds + 1)][1:]
    first_times, second_times = zip(*times, strict=True)
    ratios = [first_time / second_time for first_time, second_time in times]
    return (
        statistics.median(first_times),
        statistics.median(second_times),
        statistics.median(ratios),
    )


def show(title: str, ratio: float, detail: str) -> None:
    """Print one line of the results: what was measured, its ratio, and the figures behind it."""
    print(f"{title:<52}{ratio:>7.2f}  {detail}", flush=True)


def single(env_id: str, steps: int, **keywords: Any) -> Job:
    """Return a job that steps one environment `steps` times, with random actions made ahead."""
    env = gym.make(env_id, **keywords)
    env.action_space.seed(0)
    actions = [int(env.action_space.sample()) for _ in range(steps)]

    def job() -> None:
        """Step through the actions, and reset at the end of each episode."""
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return job


def vector(env_id: str, envs: int, steps: int, **keywords: Any) -> Job:
    """Return a job that steps `envs` environments together `steps` times, with random actions."""
    env = gym.make_vec(env_id, envs, "vector_entry_point", **keywords)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(500)]

    def job() -> None:
        """Step the vector environment, going round the actions."""
        env.reset(seed=0)
        for step in range(steps):
            env.step(actions[step % 500])

    return job


def command(*words: str) -> Job:
    """Return a job that runs a command in a new process, and discards its output."""
    return lambda: subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


def stepping() -> None:
    """Compare Paper-v0's step rate with CartPole's, and with that of drawing its fading alone."""
    theirs, ours, ratio = in_turns(single(CARTPOLE, 30_000), single(PAPER, 30_000))
    detail = f"{30 / ours:,.0f}k against {30 / theirs:,.0f}k steps/s"
    show("one environment, speed over CartPole's", ratio, detail)
    for envs in (64, 1024):
        theirs, ours, ratio = in_turns(vector(CARTPOLE, envs, 3000), vector(PAPER, envs, 3000))
        detail = f"{envs * 3e-3 / ours:.1f}M against {envs * 3e-3 / theirs:.1f}M steps/s"
        show(f"vector of {envs:,}, speed over CartPole's", ratio, detail)

    rng = np.random.default_rng(0)
    block = np.empty((8, 1024, 7), np.float32)

    def draw() -> None:
        """Draw as many random numbers as 3,000 steps of 1,024 environments need."""
        for _ in range(3000 // len(block)):
            rng.standard_exponential(out=block, dtype=np.float32)

    limit, _, share = in_turns(draw, vector(PAPER, 1024, 3000))
    detail = f"NumPy's seven exponentials alone: {3.072 / limit:.0f}M slots/s"
    show("vector of 1,024, share of the random-number limit", share, detail)


def queues() -> None:
    """Compare Traffic-v0's step rate with CartPole's, and time a tenfold deadline."""
    theirs, ours, ratio = in_turns(single(CARTPOLE, 30_000), single(TRAFFIC, 30_000))
    detail = f"{30 / ours:,.0f}k against {30 / theirs:,.0f}k steps/s"
    show("Traffic-v0 alone, speed over CartPole's", ratio, detail)
    theirs, ours, ratio = in_turns(vector(CARTPOLE, 1024, 1000), vector(TRAFFIC, 1024, 1000))
    detail = f"{1.024 / ours:.1f}M against {1.024 / theirs:.1f}M steps/s"
    show("Traffic-v0, vector of 1,024, speed over CartPole's", ratio, detail)
    jobs = {
        "alone": functools.partial(single, TRAFFIC, 10_000),
        "vector of 256": functools.partial(vector, TRAFFIC, 256, 300),
    }
    for name, job in jobs.items():
        longer, shorter, ratio = in_turns(job(deadline=100), job(deadline=10), 5)
        detail = f"{longer:.2f} against {shorter:.2f} s"
        show(f"ten times the deadline, {name}, time", ratio, detail)


def placements() -> None:
    """Compare the step rate with random placements of the users to that with a fixed one."""
    fixed = {"placements": None}  # the id's gains are then those of one placement
    for env_id in ("marc/RandomCell-v0", "marc/RandomNetwork-v0"):
        jobs = {
            "alone": functools.partial(single, env_id, 30_000),
            "vector of 1,024": functools.partial(vector, env_id, 1024, 3000),
        }
        for name, job in jobs.items():
            without, placed, ratio = in_turns(job(**fixed), job())
            detail = f"{placed:.3f} against {without:.3f} s"
            show(f"{env_id.removeprefix('marc/')}, {name}, over one placement", ratio, detail)


def prices() -> None:
    """Compare the time of a step with prices of delay and energy to that of one without."""
    priced = {"delay_price": 0.1, "energy_price": 0.4}
    for env_id in (PAPER, TRAFFIC):
        jobs = {
            "alone": functools.partial(single, env_id, 30_000),
            "vector of 64": functools.partial(vector, env_id, 64, 3000),
            "vector of 1,024": functools.partial(vector, env_id, 1024, 500),
        }
        for name, job in jobs.items():
            with_prices, without, ratio = in_turns(job(**priced), job())
            detail = f"{with_prices:.3f} against {without:.3f} s"
            show(f"{env_id.removeprefix('marc/')} with prices, {name}, time", ratio, detail)


def training_share() -> None:
    """Measure the share of a default training run's time that is spent in the environment."""
    from stable_baselines3.common.logger import Logger

    from agents.learned.models import build_model, one_thread

    settings = TrainSettings().resolved()
    model: Any = build_model(Scenario(), settings, 1000)
    model.set_logger(Logger(None, []))
    model.learn(1)
    spent = {}

    def time_steps(env: Any, name: str) -> None:
        """Patch an environment so that the time of its steps adds up in `spent[name]`."""
        step = env.step_wait
        spent[name] = 0.0

        def timed() -> Any:
            """Step the environment, and add the time that it took."""
            start = time.perf_counter()
            result = step()
            spent[name] += time.perf_counter() - start
            return result

        env.step_wait = timed

    time_steps(model.env, "wrapped")
    time_steps(model.env.unwrapped, "adapter")
    with one_thread():
        total = seconds(lambda: model.learn(settings["steps"], log_interval=None))
    detail = f"of {total:.0f} s; {spent['wrapped'] / total:.2f} with the clock"
    show("environment and adapter, share of training", spent["adapter"] / total, detail)


def scoring() -> None:
    """Compare the time of evaluating the λ-policy with that of only stepping as many slots."""
    cell = Scenario()
    expert = LambdaPolicy(cell)
    for episodes, slots in ((1000, 1000), (100, 10_000)):
        job = functools.partial(evaluate, expert, cell, episodes, slots)
        scored, _, ratio = in_turns(job, vector(PAPER, episodes, slots), 5)
        title = f"scoring the expert over stepping, {episodes:,} x {slots:,}"
        show(title, ratio, f"{scored:.2f} s")


def start_up() -> None:
    """Compare the time to a first step, and that of `marc --help`, with importing Gymnasium."""
    base = command(sys.executable, "-c", "import gymnasium")
    code = f"import marc_env, gymnasium; e = gymnasium.make('{PAPER}'); e.reset(); e.step(0)"
    for name, job in {
        "import and first step": command(sys.executable, "-c", code),
        "marc --help": command(str(Path(sys.executable).with_name("marc")), "--help"),
    }.items():
        ours, theirs, ratio = in_turns(job, base)
        show(f"{name}, over import gymnasium", ratio, f"{ours:.2f} against {theirs:.2f} s")


def scaling() -> None:
    """Measure how time and memory grow with ten times the environments, slots or trace rows."""
    cell = Scenario()
    expert = LambdaPolicy(cell)
    with tempfile.TemporaryDirectory() as folder:

        def loading(rows: int) -> Job:
            """Write a random trace with so many rows, and return a job that loads it."""
            path = Path(folder, f"{rows}.csv")
            np.savetxt(path, np.random.default_rng(0).normal(0, 6, (rows, 7)), "%.2f", ",")
            return lambda: load_trace(path, "db")

        for name, large, small in (
            ("environments", vector(PAPER, 10_240, 1000), vector(PAPER, 1024, 1000)),
            ("slots", vector(PAPER, 256, 20_000), vector(PAPER, 256, 2000)),
            ("trace rows loaded", loading(1_000_000), loading(100_000)),
        ):
            longer, shorter, ratio = in_turns(large, small, 5)
            show(
                f"ten times the {name}, time",
                ratio,
                f"{longer:.2f} against {shorter:.2f} s",
            )

    evaluate(expert, cell, 2, 2)
    long_peak = peak_bytes(lambda: evaluate(expert, cell, 100, 20_000))
    short_peak = peak_bytes(lambda: evaluate(expert, cell, 100, 2000))
    show("ten times the slots, peak memory", long_peak / short_peak, f"{long_peak / 1e6:.1f} MB")


def cell_sizes() -> None:
    """Print the time to build and to step an environment, for 3 to 32 users."""
    print("\nK = 3, 4:  users   actions   build (s)   one step (us)   vector step (ns a slot)")
    for users in (3, 4, 8, 16, 32):
        keywords: Any = {"gains_db": [-9] * users + [-15] * users + [0], "k_relay": 3, "k_base": 4}
        build = seconds(functools.partial(gym.make, PAPER, **keywords))
        single_time, vector_time, _ = in_turns(
            single(PAPER, 10_000, **keywords), vector(PAPER, 1024, 500, **keywords), 5
        )
        actions = len(Scenario(**keywords).actions)
        step_us = single_time * 100  # of 10,000 steps
        slot_ns = vector_time / 512e-6  # of 512,000 slots
        print(f"{users:>16}{actions:>10,}{build:>12.3f}{step_us:>16.1f}{slot_ns:>26.0f}")


if __name__ == "__main__":
    parts = [stepping, queues, placements, prices]
    parts += [training_share, scoring, start_up, scaling, cell_sizes]
    print(f"{'measure':<52}{'ratio':>7}")
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
