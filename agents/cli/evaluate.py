"""The `marc evaluate` command, which scores agents beside the baselines and bounds."""

from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags


@flags.with_scenario_flags
def evaluate(
    changes: dict[str, Any],
    run: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RUN]",
            help="A run folder. Its scenario and scoring settings become the defaults.",
        ),
    ] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]AGENT", help=f"Another agent: {flags.AGENTS}. Repeatable."),
    ] = None,
    env: flags.Env = None,
    scenario: flags.ScenarioFile = None,
    episodes: flags.Episodes = None,
    slots: flags.Slots = None,
    seed: Annotated[
        int | None,
        typer.Option("--eval-seed", "--seed", help="The seed of the scored channels. Default: 0."),
    ] = None,
    wrapper: flags.Wrapper = None,
    versus: flags.Versus = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the scores to a new JSON file.")
    ] = None,
    details: flags.Details = False,
) -> None:
    """Score a stored run and any other agents on one scenario, and print the scorecard."""
    from agents.cli.estimate import tell_scoring_time
    from agents.cli.output import print_scorecard, progress_bars
    from agents.cli.stored_run import open_run
    from agents.experiments.agent_arguments import check_names, parse_entrants
    from agents.experiments.score import score_entrants
    from agents.scoring.arguments import resolve
    from agents.scoring.episodes.held_out import trace_rows
    from agents.scoring.protocol import Protocol
    from agents.support.storage import require_new, write_json
    from marc_env.support.text import as_path

    if out is not None:
        out = as_path(out)
        require_new(out)
    other_agents = parse_entrants(agent or [], learners=False)
    entrants = list(other_agents)
    learned = folder = stored_scenario = None
    if run is not None:
        learned, folder, stored_scenario = open_run(run)
        entrants.insert(0, learned)
    cell = flags.scenario_from(env, scenario, changes, stored_scenario)
    check_names(other_agents, [cell])

    other_scenario = env or scenario
    protocol_defaults = {}
    if folder:
        protocol_defaults = flags.stored_scoring(folder.config(), other_scenario)
    elif learned and not other_scenario:
        protocol_defaults = {"wrapper": learned.wrapper}
    scoring = flags.scoring(wrapper, episodes=episodes, slots=slots, seed=seed)
    setting = resolve(cell, Protocol.from_record(protocol_defaults, **scoring))

    # A run's scenario holds the rows of its trace or placements that it did not train on, unless
    # the flags give other rows.
    has_other_rows = other_scenario or changes.keys() & {"trace", "placements"}
    held_out = folder is not None and cell.table is not None and not has_other_rows

    tell_scoring_time(setting, len(entrants))
    with progress_bars() as report:
        card = score_entrants(entrants, setting, report, versus, held_out)
    if folder is not None and held_out:
        card |= trace_rows(folder.scenario())
    try:
        if out is not None:
            write_json(out, card, new=True)
    finally:  # scores that could not be stored are still shown
        print_scorecard(card, details)
