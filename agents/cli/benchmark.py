"""`marc benchmark`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags
from agents.cli.jobs import AGENT_HELP, JobFlags, conclude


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
            help=f"{AGENT_HELP} The analytic schedulers always run. Default: scorer, unless there "
            "is a --learner.",
        ),
    ] = None,
) -> None:
    from agents.cli.output import print_table, say
    from agents.experiments.benchmark import run_benchmark
    from agents.learned.settings import DEFAULT_ALGO
    from agents.report.scores import BRIEF, score_tables, summary_notes
    from marc_env import SCENARIOS, InputError, load_scenario, make_scenario
    from marc_env.scenario.registration import DEFAULT_ID, full_id

    names = env or ([] if scenario else [DEFAULT_ID])
    ids = [each for name in names for each in (SCENARIOS if name == "all" else [name])]
    mark = " (changed)" if changes else ""
    scenarios = {
        full_id(name).removeprefix("marc/") + mark: make_scenario(name, **changes) for name in ids
    }
    for file in scenario or []:
        if file.stem in scenarios:
            raise InputError(f"two scenarios would be named {file.stem!r}: rename {file}")
        scenarios[file.stem] = load_scenario(file, **changes)
    entrants = work.entrants(agent or ([] if work.learner else [DEFAULT_ALGO]))
    with work.running("benchmark", scenarios, entrants) as options:
        summary = run_benchmark(scenarios, entrants, **options)
    for table in score_tables(summary["rows"], BRIEF, by_scenario=True, items=0):
        print_table(*table)
    for note in summary_notes(summary):
        say(note)
    conclude(summary, options["out"], work.took())
