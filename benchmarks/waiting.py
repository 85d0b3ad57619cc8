"""How long a user waits, beside an older checkout. Run it on an idle machine.

    git worktree add ../older 979c423
    python benchmarks/waiting.py --against ../older            # all parts
    python benchmarks/waiting.py --against ../older tables     # each id's first table
    python benchmarks/waiting.py --against ../older tables --env Paper-v0
    python benchmarks/waiting.py --against ../older paper      # marc train; or traffic, or demo
    python benchmarks/waiting.py decision                      # needs no other checkout

A command runs in the two checkouts in turns, with this Python, and is timed from start to exit.
Its result cache and Numba's cache are in a temporary folder, so the user's own play no part.
A first table is timed on all cores and on one, with the memory of all its processes (Linux only).

The most that each ratio should be: against commit 4737738, 0.5 for `marc train` and 0.6 for the
demo; against 979c423 on two cores, 0.7, 0.6 and 0.4 for the first tables of Paper-v0, Deadline-v0
and RandomNetwork-v0; and 2 for a decision.
"""

import argparse
import contextlib
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parents[1]
IDS = {"paper": "Paper-v0", "traffic": "Traffic-v0"}
PARTS = ["tables", *IDS, "demo", "decision"]
DEMO = "benchmark --env Paper-v0 --agent scorer --agent ppo --seeds 3 --steps 200k"  # `make demo`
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


def show(title: str, ratio: float) -> None:
    """Print one line of the results: what was measured, and its ratio."""
    print(f"{title:<44}{ratio:>7.2f}", flush=True)


def environment_of(checkout: Path, folder: Path) -> dict[str, str]:
    """Return the environment variables that run a checkout with its caches in `folder`."""
    return os.environ | {
        "PYTHONPATH": str(checkout),
        "MARC_CACHE_DIR": str(folder / "results"),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
    }


def marc(checkout: Path, command: str, folder: Path, out: str) -> Wait:
    """Time a checkout's `marc`, with its caches and its output in `folder`."""
    words = [sys.executable, "-m", "agents.cli", *command.split(), "--out", str(folder / out)]
    environment = environment_of(checkout, folder)
    start = time.perf_counter()
    cpu_before = cpu_of_children()
    ended = subprocess.run(words, cwd=checkout, env=environment, capture_output=True, text=True)
    if ended.returncode:
        sys.exit(f"marc {command} failed in {checkout}:\n{ended.stdout}{ended.stderr}")
    return Wait(time.perf_counter() - start, cpu_of_children() - cpu_before)


def megabytes(pid: int) -> float:
    """Return the memory of a process and its children, with shared pages counted once."""
    try:
        usage = Path(f"/proc/{pid}/smaps_rollup").read_text()
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:  # it has just ended
        return 0.0
    own = sum(int(line.split()[1]) for line in usage.splitlines() if line.startswith("Pss:"))
    return own / 1000 + sum(megabytes(int(child)) for child in children)


class Table(NamedTuple):
    """A first table's wall time, peak memory and printed text."""

    seconds: float
    megabytes: float
    text: str


def first_table(checkout: Path, arguments: str, folder: Path, cores: set[int]) -> Table | None:
    """Time `marc evaluate` on some cores, with no result cached. It is None if that fails."""
    shutil.rmtree(folder / "results", ignore_errors=True)
    peak = 0.0
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as printed:
        process = subprocess.Popen(
            [sys.executable, "-m", "agents.cli", "evaluate", *arguments.split()],
            cwd=checkout,
            env=environment_of(checkout, folder),
            stdout=printed,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
        )
        while process.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
            peak = max(peak, megabytes(process.pid))
        seconds = time.perf_counter() - start
        printed.seek(0)
        return None if process.returncode else Table(seconds, peak, printed.read())


def all_ids() -> list[str]:
    """List the ids in another process. Here, NumPy must wait until `decision` sets its threads."""
    code = "import marc_env; print(*marc_env.SCENARIOS)"
    listed = subprocess.check_output([sys.executable, "-c", code], cwd=HERE, text=True)
    return [env_id.removeprefix("marc/") for env_id in listed.split()]


def tables(older: Path, env_ids: list[str] | None, count: int) -> None:
    """Compare each id's first table, with compiled kernels, over `count` rounds."""
    env_ids = env_ids or all_ids()
    cores = os.sched_getaffinity(0)
    runs = [(older, cores), (HERE, cores), (HERE, {min(cores)})]
    with tempfile.TemporaryDirectory() as scratch:
        folders = {older: Path(scratch, "older"), HERE: Path(scratch, "here")}
        for env_id in env_ids:
            for checkout, folder in folders.items():  # a short table compiles the same kernels
                first_table(checkout, f"--env {env_id} --episodes 2 --slots 30", folder, cores)
            rounds = [
                [first_table(each, f"--env {env_id}", folders[each], on) for each, on in runs]
                for _ in range(count)
            ]
            show_tables(env_id, *zip(*rounds, strict=True))


def show_tables(env_id: str, before: Any, now: Any, on_one_core: Any) -> None:
    """Print an id's median times and ratios. The older checkout may not have the id."""
    if None in now + on_one_core:
        sys.exit(f"marc evaluate --env {env_id} failed")
    seconds, alone = (statistics.median(run.seconds for run in each) for each in (now, on_one_core))
    old = math.nan if None in before else statistics.median(run.seconds for run in before)
    is_equal = len({run.text for run in now + on_one_core}) == 1
    show(f"first table, {env_id}", seconds / old)
    print(
        f"    {seconds:.1f} s and {max(run.megabytes for run in now):.0f} MB; older: {old:.1f} s; "
        f"one core: {alone:.1f} s, with {'the same' if is_equal else 'OTHER'} results",
        flush=True,
    )


def compare(title: str, rounds: list[tuple[Wait, Wait]]) -> None:
    """Print the median ratio of this checkout's time to the older one's, and then each round.

    Each of the `rounds` is a pair of waits: the older checkout's, and this one's.
    """
    ratios = [now.seconds / before.seconds for before, now in rounds]
    show(title, statistics.median(ratios))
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
    compare(f"marc train, {env_id}, bound cached", rounds)


def demo(older: Path, count: int) -> None:
    """Compare the checkouts' `make demo` over `count` rounds, with both caches empty.

    That is the state after an install, so the wait includes Numba's compiling.
    """

    def afresh(checkout: Path) -> Wait:
        """Time the demo in a new folder, and so with empty caches."""
        with tempfile.TemporaryDirectory() as folder:
            return marc(checkout, DEMO, Path(folder), "demo")

    rounds = [(afresh(older), afresh(HERE)) for _ in range(count)]
    compare("make demo, empty caches", rounds)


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
    show(f"one decision, {env_id}, over SB3's MLP", ratio)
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
    parser.add_argument("--env", action="append", help="of tables; by default, all")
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

    print(f"{'measure':<44}{'ratio':>7}")
    for part in parts:
        if part == "decision":
            for env_id in IDS.values():
                decision(env_id)
        elif part == "tables":
            tables(older.resolve(), arguments.env, arguments.rounds)
        elif part == "demo":
            demo(older.resolve(), arguments.rounds)
        else:
            training(older.resolve(), IDS[part], arguments.rounds)


if __name__ == "__main__":
    main()
