"""Sweeps: a benchmark along one parameter of a scenario, with a figure for each metric."""

import functools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from agents.experiments.agent_specs import Entrant
from agents.experiments.benchmark import run_benchmark
from agents.experiments.entrants import as_entrants
from agents.pictures.sweep import draw_sweep
from agents.report import plotting
from agents.report.scores import has_prices
from agents.report.text import for_spreadsheet
from agents.scoring.arguments import unpack
from agents.scoring.metrics import METRICS
from agents.support.storage import write_text
from marc_env import InputError, Scenario
from marc_env.errors import choice, real, whole
from marc_env.scenario.keywords import DECLARED
from marc_env.support.text import as_path

MAX_POINTS = 500
# The keywords that one number can set. Gains are varied one link at a time, by the link's name,
# and another number of relays would need other gains.
NUMERIC = [
    name
    for name, declared in DECLARED.items()
    if declared.kind in ("FLOAT", "INTEGER", "LIST") and name not in ("gains_db", "relays")
]


def run_sweep(
    scenario: Scenario | Any,
    key: str,
    values: Iterable[float | None],
    entrants: Sequence[Entrant] | Any,
    out: str | os.PathLike[str],
    *,
    log: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Benchmark agents at each value of one parameter, and draw `METRIC-vs-KEY.png` per metric.

    Each figure comes as PDF and CSV too. The CSV holds the baselines as well as the given agents.
    Each value has the scenario that it would have alone, so a default such as `k_relay` follows it.

    Args:
        scenario: all that stays the same, in any form that `score` takes. It may also be a
            function that takes a value, with infinity for no limit, and returns its `Scenario`.
        key: a numeric keyword of `Scenario`, or a link's name for its gain in dB.
        values: the values of the key. None is no limit, where the keyword allows that.
        entrants: the agents, as for `run_benchmark`. With none, the figures show the baselines.
        out: a new folder, or that of an earlier sweep with the same settings.
        log: give the key a logarithmic axis.
        options: the other arguments of `run_benchmark`.

    Returns:
        The benchmark's summary, with the names of the figures under "figures".
    """
    entrants = as_entrants(entrants)
    if callable(scenario):
        scenario_at = scenario
    else:
        base, options["protocol"] = unpack(scenario, options.get("protocol"))
        scenario_at = functools.partial(varied, base, key)
    named = {f"{key}={value:.15g}": value for value in checked_values(key, values, log)}
    scenarios = {name: scenario_at(value) for name, value in named.items()}
    for point in scenarios.values():
        require_variable(point, key)
    summary = run_benchmark(scenarios, entrants, out, **options)

    figures = []
    agent_names = [entrant.name for entrant in entrants]
    with_deadline = [named[name] for name, point in scenarios.items() if point.deadline]
    for metric in _metrics_to_draw(summary, scenarios.values()):
        table = _table(summary, named, key, metric)
        if metric == "delay" and with_deadline:  # at the other values it is another quantity
            table = table[table[key].isin(with_deadline)]
        shown = table[table.agent.isin(agent_names)] if entrants else table
        if shown[[metric, "high"]].isna().all(axis=None):
            continue
        stem = as_path(out) / f"{metric}-vs-{key}"
        safe = table.assign(agent=table.agent.map(for_spreadsheet))
        write_text(stem.with_suffix(".csv"), safe.to_csv(index=False, lineterminator="\n"))
        with plotting.style():
            figure = draw_sweep(shown, key, metric, list(scenarios.values()), log)
            plotting.save_png_and_pdf(figure, stem)
        figures.append(stem.name)
    return summary | {"figures": figures}


def _metrics_to_draw(summary: dict[str, Any], scenarios: Iterable[Scenario]) -> list[str]:
    """Return the metrics that a sweep draws, led by the reward if that is not the throughput."""
    names = ["throughput", *(name for name, metric in METRICS.items() if metric.axis)]
    names.append("delay")  # a copy of one of the two delays, for programs that read its files
    if not has_prices(summary["rows"]):
        names = [name for name in names if name not in METRICS or not METRICS[name].with_prices]
    if any(row["own_reward"] or row["priced"] for row in summary["rows"]):
        names.insert(0, "reward")
    if all(scenario.users == 1 for scenario in scenarios):
        return [name for name in names if name != "fairness"]
    return names


def checked_values(key: str, values: Iterable[float | None], log: bool) -> list[float]:
    """Return a sweep's values in rising order, each once, with infinity for None."""
    ordered = sorted({math.inf if value is None else _number(key, value) for value in values})
    whole(f"the number of values of {key}", len(ordered), 1, MAX_POINTS)
    if log and ordered[0] <= 0:
        raise InputError(f"a logarithmic axis needs values above 0, not {key}={ordered[0]:g}")
    return ordered


def varied(scenario: Scenario, key: str, value: float) -> Scenario:
    """Return the scenario as it would have been made with a keyword or a link's gain at `value`."""
    require_variable(scenario, key)
    if key in NUMERIC:
        # `replace` would bend k_relay to fit the users, where a scenario made alone is refused.
        k_relay = None if scenario.k_relay_is_default else scenario.k_relay
        return scenario.replace(**{"k_relay": k_relay, key: value})
    gains = list(scenario.gains_db)
    gains[scenario.layout.link_names.index(key)] = value
    return scenario.replace(gains_db=gains)


def require_variable(scenario: Scenario, key: str) -> None:
    """Refuse a key that is unknown, or that does nothing in this scenario."""
    links = list(scenario.layout.link_names)
    choice("key to vary", key, [*NUMERIC, *links])
    if scenario.trace is not None and (key in links or key == "snr_db"):
        raise InputError(f"{key} cannot be varied with a trace, which holds the SNRs themselves")
    if scenario.placements is not None and key in links:
        raise InputError(f"{key} cannot be varied with placements, which draw each link's gain")
    if scenario.trace is None and key == "trace_window":
        raise InputError("trace_window can be varied only with a trace")


def _number(key: str, value: Any) -> float:
    """Check that a swept value is a number, and return it as an int if it is whole."""
    number = real(key, value, -math.inf, math.inf)
    return int(number) if number.is_integer() else number


def _table(
    summary: dict[str, Any], values: dict[str, float], key: str, metric: str
) -> pd.DataFrame:
    """Return one metric of a sweep as a data frame, with a row for each value and agent.

    The columns `low` and `high` are the ends of the 95% interval.
    """
    bounded: str | None = "throughput"  # the metric that the bounds are of
    if has_prices(summary["rows"]):
        bounded = None if any(row["own_reward"] for row in summary["rows"]) else "reward"
    lines = []
    for row in summary["rows"]:
        low, high = row[f"{metric}_interval"] or (None, None)
        line = {key: values[row["scenario"]], "agent": row["agent"], metric: row[metric]}
        line |= {"low": low, "high": high, "seeds": len(row["seeds"])}
        if metric == bounded:
            bound = summary["scenarios"][row["scenario"]]["bound"]
            line |= {"bound": bound["value"], "bound_kind": bound["kind"]}
            line["share_of_bound"] = row["share_of_bound"]
        lines.append(line)
    table = pd.DataFrame(lines, columns=None if lines else [key, "agent", metric, "low", "high"])
    return table.astype(dict.fromkeys([metric, "low", "high"], float))
