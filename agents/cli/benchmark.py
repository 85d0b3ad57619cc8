"""The `marc benchmark` command, which scores agents over several scenarios and seeds."""

from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags
from agents.cli.jobs import AGENT_HELP, JobFlags, conclude
from marc_env import SCENARIOS, InputError, Scenario, load_scenario, make_scenario
from marc_env.scenario.registration import DEFAULT_ID, full_id


@flags.with_scenario_flags
@flags.with_fields_of(JobFlags, "work")
def benchmark(
    changes: dict[str, Any],
    work: JobFlags,
    env: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID", help=f"Under marc/: {flags.IDS}; or all. Repeatable. Default: Paper-v0."
        ),
    ] = None,
    scenario: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A scenario in TOML. Repeatable.")
    ] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]AGENT",
            help=f"{AGENT_HELP} The baselines always run. Default, unless there is a --learner: "
            "scorer, or ppo with --imitate.",
        ),
    ] = None,
    details: flags.Details = False,
) -> None:
    """Train and score every agent on every scenario, write the report, and print its tables."""
    from agents.cli.output import say, show
    from agents.experiments.benchmark import run_benchmark
    from agents.learned.settings import DEFAULT_ALGO
    from agents.report.card import USERS_SHOWN
    from agents.report.losses import costliest_mistake
    from agents.report.scores import BRIEF, bound_notes, score_tables
    from agents.report.text import printable

    scenarios = named_scenarios(env or [], scenario or [], changes)
    agent_specs = agent or []
    if not agent_specs and not work.learner:
        agent_specs = ["ppo" if work.imitate else DEFAULT_ALGO]
    entrants, _ = work.entrants(agent_specs)
    with work.running("benchmark", scenarios, entrants) as options:
        summary = run_benchmark(scenarios, entrants, **options)
    main, *further = score_tables(
        summary["rows"], BRIEF, by_scenario=True, items=USERS_SHOWN, details=details
    )
    show([main, *main.notes, *map(printable, bound_notes(summary))])
    entrant_rows = [row for row in summary["rows"] if row["settings"]]
    for row in entrant_rows:
        mistake = costliest_mistake(row)
        if mistake:
            say(f"On {printable(row['scenario'])}, {mistake}")
    for table in further:
        show([table, *table.notes])
    show(map(printable, summary["notes"]))
    names = ("summary.tex", "curves.pdf", "regret.pdf")
    written = ", ".join(name for name in names if (options["out"] / name).exists())
    conclude(summary, options["out"], work.took(), f"For a paper, in {options['out']}: {written}")


def named_scenarios(
    env_ids: list[str], files: list[Path], changes: dict[str, Any]
) -> dict[str, Scenario]:
    """Make the scenarios of `--env` and `--scenario`, keyed by their names in the report.

    The `changes` apply to all of them. With neither flag, there is only the default scenario.
    """
    if not env_ids and not files:
        env_ids = [DEFAULT_ID]
    expanded_ids: list[str] = []
    for env_id in env_ids:
        expanded_ids += SCENARIOS if env_id == "all" else [env_id]

    suffix = " (changed)" if changes else ""
    scenarios = {}
    for env_id in expanded_ids:
        name = full_id(env_id).removeprefix("marc/") + suffix
        scenarios[name] = make_scenario(env_id, **changes)
    for file in files:
        if file.stem in scenarios:
            raise InputError(f"two scenarios would be named {file.stem!r}: rename {file}")
        scenarios[file.stem] = load_scenario(file, **changes)
    return scenarios
