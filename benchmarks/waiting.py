"""How long a user waits, beside an older checkout. Run it on an idle machine.

    git worktree add ../older 4737738
    python benchmarks/waiting.py --against ../older            # all parts
    python benchmarks/waiting.py --against ../older paper      # or traffic, or demo
    python benchmarks/waiting.py decision                      # needs no other checkout

A command runs in the two checkouts in turns, with this Python, and is timed from start to exit.
Its result cache and Numba's cache are in a temporary folder, so the user's own play no part.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parents[1]
IDS = {"paper": "Paper-v0", "traffic": "Traffic-v0"}
PARTS = [*IDS, "demo", "decision"]
DEMO = "benchmark --env Paper-v0 --agent scorer --agent ppo --seeds 3 --steps 200k"  # `make demo`
# The most that each ratio should be. The first two are against commit 4737738.
TRAIN_TARGET = 0.5
DEMO_TARGET = 0.6
DECISION_TARGET = 2.0
DECISIONS = 500


class Wait(NamedTuple):
    """A command's wall and CPU times. On a busy machine, the CPU time is the steadier one."""

    seconds: float
    cpu_seconds: float  # of all its processes
    results: str = ""  # what the command achieved, to print after its times

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.cpu_seconds:.0f} s of CPU{self.results}"


def cpu_of_children() -> float:
    """Return the CPU seconds that this process's finished child processes have used."""
    times = os.times()
    return times.children_user + times.children_system


def show(title: str, ratio: float, target: float) -> None:
    """Print one line of the results: what was measured, its ratio, and the most it should be."""
    print(f"{title:<44}{ratio:>7.2f}{target:>8.2f}", flush=True)


def marc(checkout: Path, command: str, folder: Path, out: str) -> Wait:
    """Time a checkout's `marc`, with its caches and its output in `folder`."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "MARC_CACHE_DIR": str(folder / "results"),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
    }
    words = [sys.executable, "-m", "agents.cli", *command.split(), "--out", str(folder / out)]
    start = time.perf_counter()
    cpu_before = cpu_of_children()
    ended = subprocess.run(words, cwd=checkout, env=environment, capture_output=True, text=True)
    if ended.returncode:
        sys.exit(f"marc {command} failed in {checkout}:\n{ended.stdout}{ended.stderr}")
    return Wait(time.perf_counter() - start, cpu_of_children() - cpu_before)


def compare(title: str, target: float, rounds: list[tuple[Wait, Wait]]) -> None:
    """Print the median ratio of this checkout's time to the older one's, and then each round.

    Each of the `rounds` is a pair of waits: the older checkout's, and this one's.
    """
    ratios = [now.seconds / before.seconds for before, now in rounds]
    show(title, statistics.median(ratios), target)
    for ratio, (before, now) in zip(ratios, rounds, strict=True):
        print(f"    {ratio:.2f}  here: {now}\n          older: {before}", flush=True)


def train(checkout: Path, env_id: str, folder: Path, out: str) -> Wait:
    """Time a checkout's `marc train`, and note the training time and throughput of the run."""
    waited = marc(checkout, f"train --env {env_id}", folder, out)
    result = json.loads(Path(folder, out, "result.json").read_text())
    trained = result["training"]["seconds"]
    throughput = result["throughput"]["learned"]
    return waited._replace(results=f", {trained:.0f} s of training, throughput {throughput:.4f}")


def training(older: Path, env_id: str, count: int) -> None:
    """Compare the checkouts' `marc train` over `count` rounds, with both caches filled first."""
    with tempfile.TemporaryDirectory() as folder:
        theirs = Path(folder, "older")
        ours = Path(folder, "here")
        marc(older, f"train --env {env_id} --steps 1", theirs, "short")
        marc(HERE, f"train --env {env_id} --steps 1", ours, "short")
        rounds = [
            (train(older, env_id, theirs, f"run-{n}"), train(HERE, env_id, ours, f"run-{n}"))
            for n in range(count)
        ]
    compare(f"marc train, {env_id}, bound cached", TRAIN_TARGET, rounds)


def demo(older: Path, count: int) -> None:
    """Compare the checkouts' `make demo` over `count` rounds, with both caches empty.

    That is the state after an install, so the wait includes Numba's compiling.
    """

    def afresh(checkout: Path) -> Wait:
        """Time the demo in a new folder, and so with empty caches."""
        with tempfile.TemporaryDirectory() as folder:
            return marc(checkout, DEMO, Path(folder), "demo")

    rounds = [(afresh(older), afresh(HERE)) for _ in range(count)]
    compare("make demo, empty caches", DEMO_TARGET, rounds)


def decision(env_id: str) -> None:
    """Compare the time of `predict` on one observation: a loaded scorer's with SB3's PPO's."""
    from speed import in_turns  # first, because it sets the libraries to one thread

    # isort: split
    import gymnasium as gym
    from stable_baselines3 import PPO

    import agents
    from agents.scoring.protocol import Protocol

    env = gym.make(f"marc/{env_id}")
    with tempfile.TemporaryDirectory() as folder:
        agents.train(env, folder, agents.TrainSettings(steps=1), Protocol(episodes=2, slots=100))
        scorer = agents.load(folder)
    obs, _ = env.reset(seed=0)
    observations = [obs]
    while len(observations) < DECISIONS:
        action, _ = scorer.predict(observations[-1])
        obs, *_ = env.step(action)
        observations.append(obs.copy())

    def deciding(agent: Any) -> Any:
        """Return a job in which the agent predicts an action for each observation in turn."""
        return lambda: [agent.predict(obs, deterministic=True) for obs in observations]

    ours, theirs, ratio = in_turns(deciding(scorer), deciding(PPO("MlpPolicy", env, device="cpu")))
    show(f"one decision, {env_id}, over SB3's MLP", ratio, DECISION_TARGET)
    print(
        f"    {1000 * ours / DECISIONS:.2f} against {1000 * theirs / DECISIONS:.2f} ms", flush=True
    )


def main() -> None:
    """Check the command line, and run the parts of the comparison that it names."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--against", type=Path, metavar="PATH", help="the older checkout")
    parser.add_argument("--rounds", type=int, default=3, help="of each command; by default, 3")
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    older = arguments.against
    unknown = [part for part in parts if part not in PARTS]
    if unknown:
        parser.error(f"{unknown[0]} is no part: choose from {', '.join(PARTS)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    # Without this check Python would find the installed package, and time it against itself.
    if set(parts) != {"decision"} and not (older and (older / "agents" / "cli").is_dir()):
        parser.error("all parts but decision need --against, a checkout of marc-env")

    print(f"{'measure':<44}{'ratio':>7}{'target':>8}")
    for part in parts:
        if part == "decision":
            for env_id in IDS.values():
                decision(env_id)
        elif part == "demo":
            demo(older.resolve(), arguments.rounds)
        else:
            training(older.resolve(), IDS[part], arguments.rounds)


if __name__ == "__main__":
    main()
