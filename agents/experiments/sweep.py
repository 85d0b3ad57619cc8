"""Sweeps: a benchmark along a parameter of a scenario or a learner, with a figure per metric."""

import functools
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from agents.experiments.agent_arguments import as_entrants, as_names
from agents.experiments.agent_specs import Entrant
from agents.experiments.benchmark import run_benchmark
from agents.experiments.varied_learners import VariedLearners, is_hyperparameter, warn_if_ambiguous
from agents.pictures.front import RULES, draw_front, front_table
from agents.pictures.sweep import draw_sweep
from agents.report import plotting
from agents.report.scores import has_prices
from agents.report.text import for_spreadsheet, full_name
from agents.scoring.arguments import unpack, unpack_named
from agents.scoring.rollout.metrics import METRICS, OF_REGRET
from agents.support.storage import write_text
from marc_env import InputError, Scenario, solve_front
from marc_env.errors import choice, real, whole
from marc_env.scenario.keywords import DECLARED
from marc_env.support.text import as_path
from marc_env.theory.optimum.front import Front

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
    Defaults that depend on the swept parameter, such as `k_relay`, are recomputed at each value.
    A sweep of `delay_price` also draws `throughput-vs-mean_delay.png`, with the Pareto front.

    Args:
        scenario: all that stays the same, in any form that `score` takes. It may also be a
            function that takes a value, with infinity for no limit, and returns its `Scenario`.
        key: a numeric keyword of `Scenario`, or a link's name for its gain in dB. Any other key is
            a hyperparameter, or `steps`, of the learners. `NAME.key` is that of one learner.
        values: the values of the key. None is no limit, where the keyword allows that.
        entrants: the agents, as for `run_benchmark`. With none, the figures show the baselines.
        out: a new folder, or that of an earlier sweep with the same settings.
        log: give the key a logarithmic axis.
        options: the other arguments of `run_benchmark`.

    Returns:
        The benchmark's summary, with the names of the figures under "figures".
    """
    entrants = as_entrants(entrants)
    named = {f"{key}={value:.15g}": value for value in checked_values(key, values, log)}
    if is_hyperparameter(key, entrants):
        return _sweep_learners(scenario, key, named, entrants, as_path(out), log, options)
    if callable(scenario):
        scenario_at = scenario
    else:
        base, options["protocol"] = unpack(scenario, options.get("protocol"))
        scenario_at = functools.partial(varied, base, key)
    scenarios = {name: scenario_at(value) for name, value in named.items()}
    for point in scenarios.values():
        require_variable(point, key)
    warn_if_ambiguous(key, entrants)
    summary = run_benchmark(scenarios, entrants, out, **options)
    axis = _Axis(key, key, named, scenarios, log)
    figures = _write_figures(summary, axis, entrants, as_path(out))
    if key == "delay_price":
        figures += _write_front(summary, axis, entrants, as_path(out))
    return summary | {"figures": figures}


class _Axis(NamedTuple):
    """A sweep's x-axis: the key, its file-name stem, and each point's value and scenario."""

    key: str
    stem: str
    values: dict[str, float]
    scenarios: dict[str, Scenario]
    log: bool


def _sweep_learners(
    scenario: Any,
    key: str,
    values: dict[str, float],
    entrants: Sequence[Entrant],
    out: Path,
    log: bool,
    options: dict[str, Any],
) -> dict[str, Any]:
    """Run a sweep over a learner's hyperparameter, and write its figures."""
    if callable(scenario):
        raise InputError(f"{key} is no keyword of the scenario, so give the scenario itself")
    learners = VariedLearners(entrants, key, values)
    named = unpack_named(scenario, options.get("protocol"))
    whole("the number of scenarios", len(named), 1, 1)
    ((name, (fixed, options["protocol"])),) = named.items()
    for option in ("redo", "unchanged"):
        options[option] = learners.names_for(as_names(options.get(option)))
    summary = run_benchmark({name: fixed}, learners.entrants, out, **options)
    summary["notes"] += learners.notes(summary)
    axis = _Axis(key, learners.stem, values, dict.fromkeys(values, fixed), log)
    return summary | {"figures": _write_figures(learners.by_point(summary), axis, entrants, out)}


def _write_figures(
    summary: dict[str, Any], axis: _Axis, entrants: Sequence[Entrant], out: Path
) -> list[str]:
    """Write each metric's figure and CSV file, and return the figures' names."""
    key, stem_of_key, values, scenarios, log = axis
    names = {entrant.name for entrant in entrants}
    shown_names = {full_name(row) for row in summary["rows"] if row["agent"] in names}
    with_deadline = [values[name] for name, point in scenarios.items() if point.deadline]
    figures = []
    for metric in _metrics_to_draw(summary, scenarios.values()):
        table = _table(summary, values, key, metric)
        if metric == "delay" and with_deadline:  # at the other values it is another quantity
            table = table[table[key].isin(with_deadline)]
        shown = table[table.agent.isin(shown_names)] if entrants else table
        if shown[[metric, "high"]].isna().all(axis=None):
            continue
        stem = out / f"{metric}-vs-{stem_of_key}"
        _write_csv(table, stem)
        with plotting.style():
            figure = draw_sweep(shown, key, metric, list(scenarios.values()), log)
            plotting.save_png_and_pdf(figure, stem)
        figures.append(stem.name)
    return figures


def _write_front(
    summary: dict[str, Any], axis: _Axis, entrants: Sequence[Entrant], out: Path
) -> list[str]:
    """Plot throughput against mean delay, write the figure and a CSV file, and return its name.

    It shows the given agents, two delay-aware baselines and the optimal trade-off curve. If that
    curve cannot be computed, a note in the summary says why.
    """
    names = {*RULES, *(entrant.name for entrant in entrants)}
    rows = [row for row in summary["rows"] if row["agent"] in names]
    delay, throughput = (
        _table(summary | {"rows": rows}, axis.values, axis.key, metric).rename(
            columns={"low": f"{metric}_low", "high": f"{metric}_high"}
        )
        for metric in ("mean_delay", "throughput")
    )
    points = delay.join(throughput.filter(like="throughput")).dropna(subset="mean_delay")
    if points.empty:
        return []
    try:
        front = front_table(_front_of(summary, axis), points.mean_delay.max())
    except InputError as error:
        front = None
        summary["notes"].append(f"The figure of throughput against delay has no front: {error}.")
    stem = out / "throughput-vs-mean_delay"
    listed = [points] if front is None else [points, front.assign(agent="optimal front")]
    _write_csv(pd.concat(listed).astype({"seeds": "Int64"}), stem)
    with plotting.style():
        plotting.save_png_and_pdf(draw_front(points, front), stem)
    return [stem.name]


def _front_of(summary: dict[str, Any], axis: _Axis) -> Front:
    """Compute the optimal throughput-delay trade-off curve for a sweep of the delay cost.

    Raise `InputError` if the swept scenarios differ in anything else.
    """
    first, *others = (point.replace(delay_price=0.0) for point in axis.scenarios.values())
    lengths = {each["protocol"]["slots"] for each in summary["scenarios"].values()}
    if len(lengths) > 1 or any(other.digested() != first.digested() for other in others):
        raise InputError("the scenarios differ in more than the price")
    return solve_front(first, *lengths)


def _write_csv(table: pd.DataFrame, stem: Path) -> None:
    """Write a figure's data as CSV, with names escaped so that no spreadsheet runs them."""
    safe = table.assign(agent=table.agent.map(for_spreadsheet)).rename(columns=for_spreadsheet)
    write_text(stem.with_suffix(".csv"), safe.to_csv(index=False, lineterminator="\n"))


def _metrics_to_draw(summary: dict[str, Any], scenarios: Iterable[Scenario]) -> list[str]:
    """Return the metrics that a sweep plots, with the reward first if it is not the throughput."""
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
    """Return a copy of the scenario with the parameter or link gain `key` set to `value`."""
    require_variable(scenario, key)
    if key in NUMERIC:
        # `replace` would bend k_relay to fit the users, where a scenario made alone is invalid.
        k_relay = None if scenario.k_relay_is_default else scenario.k_relay
        return scenario.replace(**{"k_relay": k_relay, key: value})
    gains = list(scenario.gains_db)
    gains[scenario.layout.link_names.index(key)] = value
    return scenario.replace(gains_db=gains)


def require_variable(scenario: Scenario, key: str) -> None:
    """Raise `InputError` if a sweep's key is unknown, or has no effect in this scenario."""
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
        line = {key: values[row["scenario"]], "agent": full_name(row), metric: row[metric]}
        line |= {"low": low, "high": high, "seeds": len(row["seeds"])}
        if metric == bounded:
            bound = summary["scenarios"][row["scenario"]]["bound"]
            line |= {"bound": bound["value"], "bound_kind": bound["kind"]}
            line["share_of_bound"] = row["share_of_bound"]
        if metric in OF_REGRET:
            line["approximate"] = row["regret_is_approximate"]
        lines.append(line)
    table = pd.DataFrame(lines, columns=None if lines else [key, "agent", metric, "low", "high"])
    return table.astype(dict.fromkeys([metric, "low", "high"], float))
