"""Train and score all of the scoreboard, and write its tables into the manual and the README.

    python benchmarks/scoreboard.py runs/scoreboard

Run it again with the same folder to carry on, or to write the tables anew. A table goes between
the lines `<!-- scoreboard: NAME -->` and `<!-- end -->` of a page.
"""

import argparse
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import stock_ppo

import agents
from agents.learned.settings import RECIPES
from agents.report.losses import in_percent
from agents.scoring.episodes.setting import Setting
from agents.scoring.statistics import share_interval
from agents.support.progress import as_lines
from marc_env import SCENARIOS, hindsight_bound, make_scenario
from marc_env.theory.optimum.mistakes import MISTAKES

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "docs" / "results.md"]

# No setting was ever chosen on these seeds or channels. After a change to training, take new ones.
FIRST_SEED = 31000
PROTOCOL = agents.Protocol(seed=31000)

IDS = [env_id.removeprefix("marc/") for env_id in SCENARIOS]
PAPERS_IDS = ["Paper-v0", "StrongRelay-v0"]
# Where the paper's comparison schemes can play: with one relay, and without idling.
ONE_RELAY_IDS = [name for name in IDS if make_scenario(name).relays == 1 and name != "LowEnergy-v0"]
HINDSIGHT_IDS = ["Deadline-v0", "PacketDeadline-v0", "RandomNetwork-v0"]
HINDSIGHT_EPISODES = 20
TRANSFERS = [
    ("SmallBuffer-v0", "LargeCell-v0"),
    ("RandomCell-v0", "SmallBuffer-v0"),
    ("Traffic-v0", "BusyNetwork-v0"),
    ("StrongRelay-v0", "ThreeRelays-v0"),
]
LEARNERS = ["scorer", "maskable_ppo", "ppo", "a2c", "dqn"]
SHORT_BUDGET = 200_000
SHORT_LEARNERS = {
    "stock_ppo": agents.OwnLearner("stock_ppo", stock_ppo.learn, SHORT_BUDGET),
    "short_ppo": agents.TrainSettings("ppo", SHORT_BUDGET),
    "short_scorer": agents.TrainSettings("scorer", SHORT_BUDGET),
}
SOLVED_BASELINES = ["fitted", "planner", "tuned", "lambda", "trusting", "capped", "drift"]
SIMPLE_BASELINES = ["backpressure", "edf", "max_link", "myopic", "direct", "random", "ba", "mml"]
# Each benchmark's folder, its ids, its agents and how many seeds the learners get.
BENCHMARKS: list[tuple[str, list[str], Any, int]] = [
    ("ppo", ONE_RELAY_IDS, ["ba", "mml"], 1),
    ("ppo", IDS, ["scorer", "backpressure", "max_link"], 5),
    ("ppo", IDS, ["maskable_ppo", "ppo"], 3),
    ("short", PAPERS_IDS, SHORT_LEARNERS, 3),
    ("a2c-dqn", IDS, ["a2c", "dqn"], 3),
]

Row = dict[str, Any]
Lines = list[list[str]]  # a table's header, and then its rows


class Scoreboard:
    """The results of all benchmarks. Making it trains whatever the folder still lacks."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.rows: dict[tuple[str, str], Row] = {}
        self.scenarios: dict[str, Any] = {}
        for name, ids, named, seeds in BENCHMARKS:
            summary = agents.run_benchmark(
                ids,
                named,
                folder / name,
                seeds=range(FIRST_SEED, FIRST_SEED + seeds),
                protocol=PROTOCOL,
                report=as_lines(print),
            )
            if summary["failures"]:
                sys.exit(f"Jobs failed, so no table is written: see {folder / name / 'failures'}")
            self.rows |= {(row["scenario"], row["agent"]): row for row in summary["rows"]}
            self.scenarios |= summary["scenarios"]
            for note in summary["notes"]:
                print(f"Note: {note}")

    def best_baseline(self, env_id: str) -> str:
        """Return the name of the baseline with the highest reward on an id."""
        return self.scenarios[env_id]["yardstick"]["agent"]

    def bound_kind(self, env_id: str) -> str:
        """Return the kind of bound that an id's scores are shares of."""
        return self.scenarios[env_id]["bound"]["kind"]

    def status(self, env_id: str) -> str:
        """Say how well an id's optimum is known: exactly, within 1% of a bound, or neither."""
        kind = self.bound_kind(env_id)
        if kind == "optimum":
            return "exact"
        rows = [row for (scenario, _), row in self.rows.items() if scenario == env_id]
        if max(row["share_of_bound"] or 0 for row in rows) < 0.99:
            return "open"
        return "within 1%, estimated" if kind == "estimated" else "within 1%"

    def by_learner(self, cell: Callable[[Row], str]) -> Lines:
        """Return a table with a line for each id, and a `cell` for each learner."""
        lines = [["Scenario", *map(code, LEARNERS)]]
        for env_id in IDS:
            lines.append([short(env_id), *(cell(self.rows[env_id, name]) for name in LEARNERS)])
        return lines


def code(name: str) -> str:
    """Return a name as Markdown code."""
    return f"`{name}`"


def short(env_id: str) -> str:
    """Return an id without its version, as Markdown code."""
    return code(env_id.removesuffix("-v0"))


def count(steps: float) -> str:
    """Format a number of steps with k or M, as the flag `--steps` takes it."""
    if steps < 1000:
        return f"{steps:.0f}"
    return f"{steps / 1e6:.2g}M" if steps >= 999_500 else f"{steps / 1e3:.0f}k"


def with_margin(value: float, interval: Any, scale: float, digits: int) -> str:
    """Format a value, ± the upper half of its 95% interval, both times `scale`."""
    text = f"{scale * value:.{digits}f}"
    return f"{text} ±{scale * (interval[1] - value):.{digits}f}" if interval else text


def share(row: Row) -> str:
    """Format a row's share of the bound in percent, with its margin."""
    return with_margin(row["share_of_bound"], row["share_of_bound_interval"], 100, 2)


def regret(row: Row) -> str:
    """Format a row's regret in percent of the optimum, with its margin."""
    digits = 3 if in_percent(row, row["regret"]) < 1 else 2
    return with_margin(row["regret"], row["regret_interval"], in_percent(row, 1), digits)


def steps_to(percent: str) -> Callable[[Row], str]:
    """Return a function that formats the median and range of a row's steps to that percent."""

    def cell(row: Row) -> str:
        """Format one learner's steps, or say how many of its seeds got there."""
        by_seed = row["steps_to_by_seed"][percent]
        reached = len(by_seed) - by_seed.count(None)
        if reached == 0:
            return "not reached"
        if reached < len(by_seed):
            return f"only {reached} of {len(by_seed)} seeds"
        median = count(row["steps_to"][percent])
        if min(by_seed) == max(by_seed):
            return median
        return f"{median} ({count(min(by_seed))}–{count(max(by_seed))})"

    return cell


def headline(board: Scoreboard) -> Lines:
    """Return the README's table: two learners and the expert on each id."""
    scorer_steps = count(RECIPES["scorer"].steps)
    ppo_steps = count(RECIPES["ppo"].steps)
    titles = [f"Model-informed PPO, {scorer_steps} steps", f"Plain PPO, {ppo_steps} steps"]
    lines = [["Scenario", "The optimum is", *titles, "The expert"]]
    for env_id in IDS:
        shares = [share(board.rows[env_id, name]) for name in ("scorer", "ppo", "lambda")]
        lines.append([code(env_id), board.status(env_id), *shares])
    return lines


def levels(board: Scoreboard) -> Lines:
    """Return what 100% is on each id, and how near its best baseline comes."""
    lines = [
        ["Scenario", "The optimum is", "100% is", "Best baseline", "Its score", "100%, per slot"]
    ]
    for env_id in IDS:
        best = board.best_baseline(env_id)
        bound = board.scenarios[env_id]["bound"]
        margin = f" ±{bound['margin']:.4f}" if bound["margin"] else ""
        kind = "the optimum" if bound["kind"] == "optimum" else f"the {bound['kind']} bound"
        numbers = [share(board.rows[env_id, best]), f"{bound['value']:.4f}{margin}"]
        lines.append([short(env_id), board.status(env_id), kind, code(best), *numbers])
    return lines


def learners(board: Scoreboard) -> Lines:
    """Return each learner's share of the bound on each id."""
    header, *lines = board.by_learner(share)
    budgets = [f"{code(name)}<br>{count(RECIPES[name].steps)} steps" for name in LEARNERS]
    return [[header[0], *budgets], *lines]


def baselines(board: Scoreboard, names: list[str]) -> Lines:
    """Return some baselines' shares of the bound on each id where they played."""

    def cell(env_id: str, name: str) -> str:
        """Format a share. One of a bound that does not hold for the baseline is in brackets."""
        row = board.rows.get((env_id, name))
        if row is None:
            return ""
        if row["share_of_bound"] is None:
            return f"({100 * row['reward'] / board.scenarios[env_id]['bound']['value']:.1f})"
        return with_margin(row["share_of_bound"], row["share_of_bound_interval"], 100, 1)

    lines = [[short(env_id), *(cell(env_id, name) for name in names)] for env_id in IDS]
    return [["Scenario", *map(code, names)], *lines]


def beside_the_best(board: Scoreboard) -> Lines:
    """Return the learners' shares of the best baseline, on the ids whose optimum is not known."""

    def cell(row: Row) -> str:
        """Format a row's share of the best baseline in percent, with its margin."""
        return with_margin(row["share_of_yardstick"], row["share_of_yardstick_interval"], 100, 2)

    header, *lines = board.by_learner(cell)
    is_open = [board.bound_kind(env_id) != "optimum" for env_id in IDS]
    return [header, *(line for line, keep in zip(lines, is_open, strict=True) if keep)]


def mistakes(board: Scoreboard) -> Lines:
    """Return two learners' regret by mistake, on each id whose optimum is known."""
    lines = [["Scenario", "Learner", "Regret", *map(code, MISTAKES), "Optimal decisions"]]
    for env_id in IDS:
        if board.bound_kind(env_id) != "optimum":
            continue
        for name in ("scorer", "ppo"):
            row = board.rows[env_id, name]
            kinds = [f"{in_percent(row, bits):.2f}" for bits in row["regret_by_mistake"].values()]
            scenario = short(env_id) if name == "scorer" else ""
            optimal = f"{row['optimal_actions']:.0%}"
            lines.append([scenario, code(name), regret(row), *kinds, optimal])
    return lines


def short_budget(board: Scoreboard) -> Lines:
    """Return stock PPO beside two of our learners, all with the short budget."""
    titles = {
        "stock_ppo": "PPO with SB3's settings",
        "short_ppo": "`ppo`",
        "short_scorer": "`scorer`",
    }
    lines = [["Scenario", "Learner", "% of optimum", "Regret", "Steps to 95%", "Training (s)"]]
    for env_id in PAPERS_IDS:
        for name, title in titles.items():
            row = board.rows[env_id, name]
            cells = [share(row), regret(row), steps_to("95")(row), seconds(row)]
            lines.append([short(env_id), title, *cells])
    return lines


def hindsight(board: Scoreboard) -> Lines:
    """Return the optimum in percent of the hindsight bound, on the same few episodes."""
    lines = [["Scenario", "The optimum, in percent of hindsight"]]
    for env_id in HINDSIGHT_IDS:
        setting = Setting.of(make_scenario(env_id), HINDSIGHT_EPISODES, seed=PROTOCOL.seed)
        bounds = [
            hindsight_bound(cell.scenario, snr)
            for cell in setting.by_placement() or [setting]
            for snr in cell.inputs()[0]
        ]
        optimal = agents.evaluate("optimal", env_id, HINDSIGHT_EPISODES, seed=PROTOCOL.seed)
        lines.append([short(env_id), percent_of([optimal.episode_throughput], bounds)])
    return lines


def transfer(board: Scoreboard) -> Lines:
    """Return the scorer's models of one id on another, in percent of those trained there."""

    def throughputs(trained_on: str, played_on: str) -> list[list[float]]:
        """Return each seed's throughput in each scored episode."""
        runs = sorted((board.folder / "ppo" / "cells" / trained_on / "scorer").glob("seed-*"))
        return [
            agents.evaluate(
                run, played_on, PROTOCOL.episodes, seed=PROTOCOL.seed
            ).episode_throughput
            for run in runs
        ]

    lines = [["Trained on", "Played on", "Percent"]]
    for trained_on, played_on in TRANSFERS:
        at_home = np.mean(throughputs(played_on, played_on), axis=0)
        visiting = throughputs(trained_on, played_on)
        lines.append([short(trained_on), short(played_on), percent_of(visiting, at_home)])
    return lines


def percent_of(scores: Any, levels: Any) -> str:
    """Format throughputs (seeds, episodes) in percent of others (episodes,), with the margin."""
    interval = share_interval(np.array(scores), np.array(levels))
    return with_margin(np.mean(scores) / np.mean(levels), interval, 100, 1)


def seconds(row: Row) -> str:
    """Format a learner's mean training time."""
    return f"{row['training_seconds']:.0f}"


# Each table by its name in the pages, with how many of its columns hold text and not numbers.
TABLES: dict[str, tuple[Callable[[Scoreboard], Lines], int]] = {
    "headline": (headline, 2),
    "levels": (levels, 4),
    "learners": (learners, 1),
    "solved baselines": (lambda board: baselines(board, SOLVED_BASELINES), 1),
    "simple baselines": (lambda board: baselines(board, SIMPLE_BASELINES), 1),
    "beside the best": (beside_the_best, 1),
    "mistakes": (mistakes, 2),
    "steps to 95": (lambda board: board.by_learner(steps_to("95")), 1),
    "steps to 99": (lambda board: board.by_learner(steps_to("99")), 1),
    "seconds": (lambda board: board.by_learner(seconds), 1),
    "short budget": (short_budget, 2),
    "hindsight": (hindsight, 1),
    "transfer": (transfer, 2),
}


def markdown(lines: Lines, text_columns: int) -> str:
    """Return a table as Markdown, with its numbers aligned right."""
    header, *body = lines
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, rule, *body])


def write_tables(board: Scoreboard, pages: Iterable[Path]) -> None:
    """Replace each marked table in the pages with today's."""

    def table(marked: re.Match[str]) -> str:
        """Return a matched table's marks, with the new table between them."""
        make, text_columns = TABLES[marked["name"]]
        return f"{marked['start']}\n\n{markdown(make(board), text_columns)}\n<!-- end -->"

    marks = re.compile(r"(?P<start><!-- scoreboard: (?P<name>.*?) -->).*?<!-- end -->", re.DOTALL)
    for page in pages:
        page.write_text(marks.sub(table, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the runs are kept")
    write_tables(Scoreboard(parser.parse_args().folder), PAGES)
