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

PAPER, CARTPOLE, ROUNDS = "marc/Paper-v0", "CartPole-v1", 9
TRAFFIC = "marc/Traffic-v0"

Job = Callable[[], Any]


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def in_turns(first: Job, second: Job, rounds: int = ROUNDS) -> tuple[float, float, float]:
    """The median time of each job, and the median of first / second, after one warm-up."""
    times = [(seconds(first), seconds(second)) for _ in range(rounds + 1)][1:]
    a, b = (statistics.median(column) for column in zip(*times, strict=True))
    return a, b, statistics.median(x / y for x, y in times)


def show(measure: str, ratio: float, detail: str) -> None:
    print(f"{measure:<52}{ratio:>7.2f}  {detail}", flush=True)


def single(env_id: str, steps: int, **keywords: Any) -> Job:
    env = gym.make(env_id, **keywords)
    env.action_space.seed(0)
    actions = [int(env.action_space.sample()) for _ in range(steps)]

    def job() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return job


def vector(env_id: str, envs: int, steps: int, **keywords: Any) -> Job:
    env = gym.make_vec(env_id, envs, "vector_entry_point", **keywords)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(500)]

    def job() -> None:
        env.reset(seed=0)
        for step in range(steps):
            env.step(actions[step % 500])

    return job


def command(*words: str) -> Job:
    return lambda: subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


def stepping() -> None:
    theirs, ours, ratio = in_turns(single(CARTPOLE, 30_000), single(PAPER, 30_000))
    detail = f"{30 / ours:,.0f}k against {30 / theirs:,.0f}k steps/s"
    show("one environment, speed over CartPole's", ratio, detail)
    for envs in (64, 1024):
        theirs, ours, ratio = in_turns(vector(CARTPOLE, envs, 3000), vector(PAPER, envs, 3000))
        detail = f"{envs * 3e-3 / ours:.1f}M against {envs * 3e-3 / theirs:.1f}M steps/s"
        show(f"vector of {envs:,}, speed over CartPole's", ratio, detail)

    rng, block = np.random.default_rng(0), np.empty((8, 1024, 7), np.float32)

    def draw() -> None:
        for _ in range(3000 // len(block)):
            rng.standard_exponential(out=block, dtype=np.float32)

    limit, _, share = in_turns(draw, vector(PAPER, 1024, 3000))
    detail = f"NumPy's seven exponentials alone: {3.072 / limit:.0f}M slots/s"
    show("vector of 1,024, share of the random-number limit", share, detail)


def queues() -> None:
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
    fixed = {"placements": None}  # the id's gains are then those of one placement
    for env_id in ("marc/RandomCell-v0", "marc/RandomNetwork-v0"):
        jobs = {
            "alone": functools.partial(single, env_id, 30_000),
            "vector of 1,024": functools.partial(vector, env_id, 1024, 3000),
        }
        for name, job in jobs.items():
            without, placed, ratio = in_turns(job(**fixed), job())
            detail = f"{placed:.3f} against {without:.3f} s"
            show(f"{env_id[5:]}, {name}, over one placement", ratio, detail)


def training_share() -> None:
    from stable_baselines3.common.logger import Logger

    from agents.learned.models import build_model, one_thread

    settings = TrainSettings().resolved()
    model: Any = build_model(Scenario(), settings, 1000)
    model.set_logger(Logger(None, []))
    model.learn(1)
    spent = {}

    def clock(env: Any, name: str) -> None:
        step, spent[name] = env.step_wait, 0.0

        def timed() -> Any:
            start = time.perf_counter()
            result = step()
            spent[name] += time.perf_counter() - start
            return result

        env.step_wait = timed

    clock(model.env, "with aids")
    clock(model.env.unwrapped, "adapter")
    with one_thread():
        total = seconds(lambda: model.learn(settings["steps"], log_interval=None))
    detail = f"of {total:.0f} s; {spent['with aids'] / total:.2f} with the clock"
    show("environment and adapter, share of training", spent["adapter"] / total, detail)


def scoring() -> None:
    cell = Scenario()
    expert = LambdaPolicy(cell)
    for episodes, slots in ((1000, 1000), (100, 10_000)):
        job = functools.partial(evaluate, expert, cell, episodes, slots)
        scored, _, ratio = in_turns(job, vector(PAPER, episodes, slots), 5)
        measure = f"scoring the expert over stepping, {episodes:,} x {slots:,}"
        show(measure, ratio, f"{scored:.2f} s")


def start_up() -> None:
    base = command(sys.executable, "-c", "import gymnasium")
    code = f"import marc_env, gymnasium; e = gymnasium.make('{PAPER}'); e.reset(); e.step(0)"
    for name, job in {
        "import and first step": command(sys.executable, "-c", code),
        "marc --help": command(str(Path(sys.executable).with_name("marc")), "--help"),
    }.items():
        ours, theirs, ratio = in_turns(job, base)
        show(f"{name}, over import gymnasium", ratio, f"{ours:.2f} against {theirs:.2f} s")


def scaling() -> None:
    cell = Scenario()
    expert = LambdaPolicy(cell)
    with tempfile.TemporaryDirectory() as folder:

        def loading(rows: int) -> Job:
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
    peaks = []
    for slots in (20_000, 2000):
        tracemalloc.start()
        evaluate(expert, cell, 100, slots)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    show("ten times the slots, peak memory", peaks[0] / peaks[1], f"{peaks[0] / 1e6:.1f} MB")


def cell_sizes() -> None:
    print("\nK = 3, 4:  users   actions   build (s)   one step (us)   vector step (ns a slot)")
    for users in (3, 4, 8, 16, 32):
        keywords: Any = {"gains_db": [-9] * users + [-15] * users + [0], "k_relay": 3, "k_base": 4}
        build = seconds(functools.partial(gym.make, PAPER, **keywords))
        one, many, _ = in_turns(
            single(PAPER, 10_000, **keywords), vector(PAPER, 1024, 500, **keywords), 5
        )
        actions = len(Scenario(**keywords).actions)
        print(f"{users:>16}{actions:>10,}{build:>12.3f}{one * 100:>16.1f}{many / 512e-6:>26.0f}")


if __name__ == "__main__":
    parts = [stepping, queues, placements, training_share, scoring, start_up, scaling, cell_sizes]
    print(f"{'measure':<52}{'ratio':>7}")
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
