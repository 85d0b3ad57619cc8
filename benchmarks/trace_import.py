"""The time and peak memory of `marc trace`, on logs of 100,000 and a million rows.

Each import is a process of its own, start-up included, and the quickest of three counts.
A number on the command line replaces the million.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LINKS = [f"rx{number}" for number in range(1, 8)]
COMMON = f"--columns {','.join(LINKS)} --unit dbm --noise-dbm -90 --fill hold"
FLAGS = {
    "long": "--long time,receiver,rssi --slot 0.5",
    "long with dates": "--long time,receiver,rssi --slot 0.5",
    "wide": "--missing 127",
}


def write_log(kind: str, rows: int, path: Path) -> None:
    """Write a random log of received powers as CSV, in the layout `kind`.

    A long log has a row per packet, about 50 a second. A wide one has a row per slot, with 1% of
    the values lost.
    """
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    if kind == "wide":
        levels = rng.normal(-80, 5, (rows, len(LINKS))).round(2)
        log = pd.DataFrame(np.where(rng.random(levels.shape) < 0.01, 127, levels), columns=LINKS)
    else:
        seconds = (1.6e9 + rng.exponential(0.02, rows).cumsum()).round(4)
        times = pd.to_datetime(seconds, unit="s").round("us") if "dates" in kind else seconds
        levels = rng.normal(-80, 5, rows).round(2)
        log = pd.DataFrame({"time": times, "receiver": rng.choice(LINKS, rows), "rssi": levels})
    log.to_csv(path, index=False)


def measure(log: Path, flags: str) -> tuple[float, float, float]:
    """Run `marc trace` on a log, and return its CPU seconds, wall seconds and peak memory in MB."""
    out = log.with_name("clean.csv")
    start = time.perf_counter()
    command = [sys.executable, "-c", "from agents.cli import main; main()", "trace", str(log)]
    child = subprocess.Popen([*command, *flags.split(), "--out", out], stdout=subprocess.DEVNULL)
    _, child.returncode, usage = os.wait4(child.pid, 0)
    wall = time.perf_counter() - start
    if child.returncode:
        sys.exit(f"marc trace {flags} failed")
    out.unlink()
    peak = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return usage.ru_utime + usage.ru_stime, wall, peak


if __name__ == "__main__":
    most_rows = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    print(f"{'log':<16}{'rows':>11}{'CPU s':>8}{'wall s':>8}{'MB':>7}")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log.csv"
        for kind, flags in FLAGS.items():
            for rows in (most_rows // 10, most_rows):
                # A child inherits its parent's peak memory, so the parent stays small.
                writer = multiprocessing.Process(target=write_log, args=(kind, rows, log))
                writer.start()
                writer.join()
                cpu, wall, peak = min(measure(log, f"{flags} {COMMON}") for _ in range(3))
                print(f"{kind:<16}{rows:>11,}{cpu:>8.1f}{wall:>8.1f}{peak:>7.0f}", flush=True)
