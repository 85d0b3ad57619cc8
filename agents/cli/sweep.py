"""The `marc sweep` command, which scores agents over the values of one parameter."""

import math
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from agents.cli import flags
from agents.cli.benchmark import named_scenarios
from agents.cli.jobs import AGENT_HELP, JobFlags, conclude
from agents.cli.spelling import count, numbers
from marc_env import InputError, LimitError, Scenario
from marc_env.scenario.keywords import DECLARED

if TYPE_CHECKING:
    from agents.cli.agent_values import Values
    from agents.experiments.agent_specs import Entrant


@flags.with_scenario_flags
@flags.with_fields_of(JobFlags, "work")
def sweep(
    changes: dict[str, Any],
    work: JobFlags,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="A numeric scenario keyword, a link's name for its gain in dB, or a learner's "
            "[NAME.]hyperparameter, with a list or START:STOP:STEP, which includes STOP: "
            "buffer_size=1,2,5,inf or U1B=-20:0:2 or learning_rate=0.001,0.003.",
        ),
    ],
    env: flags.Env = None,
    scenario: flags.ScenarioFile = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]AGENT",
            help=f"{AGENT_HELP} The figure shows those named. Default: the baselines.",
        ),
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Give KEY a logarithmic axis.")] = False,
    details: flags.Details = False,
) -> None:
    """Score agents at each value of `--vary`, write the figures, and print the tables."""
    from agents.cli.output import show
    from agents.experiments.sweep import checked_values, run_sweep
    from agents.experiments.varied_learners import is_hyperparameter
    from agents.report.card import USERS_SHOWN
    from agents.report.scores import BRIEF, score_tables
    from agents.report.text import printable

    key, values = _parse(vary)
    values = checked_values(key, values, log)
    entrants, set_values = work.entrants(agent or [])
    swept: Any
    if is_hyperparameter(key, entrants):
        _refuse_if_set(key, entrants, set_values)
        swept = named_scenarios([env] if env else [], [scenario] if scenario else [], changes)
        first_scenario = flags.scenario_from(env, scenario, changes)
    else:
        points = _points(env, scenario, changes, key, values)
        swept = points.get
        first_scenario = points[values[0]]
    with work.running("sweep", {f"Each value of {key}": first_scenario}, entrants) as options:
        summary = run_sweep(swept, key, values, entrants, log=log, **options)
    named_rows = [row for row in summary["rows"] if row["agent"] in summary["named"]]
    shown_rows = named_rows or summary["rows"]
    tables = score_tables(shown_rows, BRIEF, by_scenario=True, items=USERS_SHOWN, details=details)
    for table in tables:
        show([table, *table.notes])
    unshown = summary["notes_on_unnamed"] if named_rows else []
    show(printable(note) for note in summary["notes"] if note not in unshown)
    figures = [f"Figure: {options['out'] / name}.png, .pdf, .csv" for name in summary["figures"]]
    conclude(summary, options["out"], work.took(), *figures)


def _refuse_if_set(key: str, entrants: list["Entrant"], values: "Values") -> None:
    """Raise `InputError` if the swept hyperparameter is also given by `--set` or a flag."""
    from agents.experiments.agent_arguments import split_key

    name, bare_key = split_key(key, entrants)
    if any(bare_key == set_key and name in (None, owner) for owner, set_key in values):
        raise InputError(f"{key} is given both a value and --vary: leave out that value")


def _points(
    env: str | None, file: Path | None, changes: dict[str, Any], key: str, values: list[float]
) -> dict[float, Scenario]:
    """Build one scenario for each swept value, from the command's flags plus that value.

    The other flags may be valid only together with the key, as a packet size is with traffic.
    So there is no common base scenario to vary.
    """
    from agents.experiments.sweep import NUMERIC, require_variable, varied

    if key in changes:
        raise InputError(f"{key} is given both by its flag and by --vary: leave out the flag")
    if key == "users" and env is None and file is None and "placements" not in changes:
        env = "RandomCell-v0"  # no other number of users fits the default's gains
    if key not in NUMERIC:  # a link's gain, which has no flag
        base = flags.scenario_from(env, file, changes)
        return {value: varied(base, key, value) for value in values}
    points = {}
    for value in values:
        points[value] = flags.scenario_from(env, file, changes | {key: value})
        require_variable(points[value], key)
    return points


def _parse(vary: list[str]) -> tuple[str, list[Any]]:
    """Parse `--vary KEY=VALUES` into a keyword, link or hyperparameter, and its values."""
    from agents.experiments.sweep import NUMERIC
    from agents.experiments.varied_learners import LINK

    if len(vary) > 1:
        raise InputError("a sweep varies one key: give --vary once")
    key, _, text = (part.strip() for part in vary[0].rpartition("="))
    keyword = key.lower().replace("-", "_")
    values = _steps(text) if ":" in text else numbers(text)
    values = [count(value) if isinstance(value, str) else value for value in values]
    if keyword in NUMERIC and DECLARED[keyword].unlimited:
        no_limit = DECLARED[keyword].words_for_none
        values = [math.inf if str(value).lower() in no_limit else value for value in values]
    if not (key and values):
        raise InputError(f"--vary {vary[0]!r} is not KEY=V1,V2,… or KEY=START:STOP:STEP")
    if keyword in DECLARED:
        return keyword, values
    if LINK.fullmatch(key):
        return key.upper(), values
    name, dot, hyperparameter = key.rpartition(".")
    return name + dot + hyperparameter.replace("-", "_"), values


def _steps(text: str) -> list[Any]:
    """Expand START:STOP:STEP into a list of values, which includes STOP if a step lands on it.

    The steps are counted in exact fractions, so that 0.1:0.3:0.1 ends on 0.3.
    """
    from agents.experiments.sweep import MAX_POINTS

    parts = text.replace("−", "-").split(":")
    try:
        start, stop, step = (Fraction(str(float(count(part)))) for part in parts)
        length = math.floor((stop - start) / step) + 1
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{text!r} is not START:STOP:STEP, with a STEP other than 0") from None
    if length < 1:
        raise InputError(f"{text!r} never reaches its STOP: change the sign of its STEP")
    if length > MAX_POINTS:
        raise LimitError(f"{text!r} has more values than the limit of {MAX_POINTS}")
    exact = (start + index * step for index in range(length))
    return [int(value) if value.denominator == 1 else float(value) for value in exact]
