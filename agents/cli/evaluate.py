"""`marc evaluate`."""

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
        typer.Option("--eval-seed", "--seed", help="Picks the channels to score on. Default: 0."),
    ] = None,
    wrapper: flags.Wrapper = None,
    versus: flags.Versus = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the scores to a new JSON file.")
    ] = None,
) -> None:
    from agents.cli.estimate import tell_scoring_time
    from agents.cli.output import print_scorecard, progress_bars
    from agents.cli.stored_run import open_run
    from agents.experiments.entrants import check_names, parse_entrants
    from agents.experiments.score import score_entrants
    from agents.scoring.protocol import Protocol, trace_rows
    from agents.support.records import table_of
    from agents.support.storage import require_new, write_json
    from marc_env.support.text import as_path

    if out is not None:
        require_new(out := as_path(out))
    entrants = parse_entrants(agent or [], learners=False)
    learned = folder = stored = None
    if run is not None:
        learned, folder, stored = open_run(run)
        entrants.insert(0, learned)
    cell = flags.scenario_from(env, scenario, changes, stored)
    check_names(entrants[run is not None :], [cell])
    usual = flags.stored_scoring(folder.config(), env or scenario) if folder else {}
    if learned and not (folder or env or scenario):
        usual = {"wrapper": learned.wrapper}
    scoring = flags.scoring(wrapper, episodes=episodes, slots=slots, seed=seed)
    protocol = Protocol.from_record(usual, **scoring).fitted(cell)
    tell_scoring_time(cell, protocol, len(entrants))
    with progress_bars() as report:
        card = score_entrants(entrants, cell, protocol, report, versus)
    if learned and learned.wrapper and protocol.wrapper is None:
        card["notes"].append(f"The run trained under {learned.wrapper}, which is not applied here.")
    if protocol.wrapper and protocol.wrapper.name == usual.get("wrapper"):
        now = protocol.wrapper.recorded()
        if any(usual.get(key, now[key]) != now[key] for key in now):
            card["notes"].append("The wrapper's code has changed since the run trained under it.")
    if folder and cell.table is not None:
        keyword, _ = cell.table
        what = "trace" if keyword == "trace" else "table of placements"
        if folder.config()["scenario"].get(keyword) == card["scenario"][keyword]:
            card["notes"].append(f"The {what} includes the rows that the run trained on.")
        elif env is None and scenario is None and keyword not in changes:
            card |= trace_rows(folder.scenario())
        elif table_of(folder.config()["scenario"]):
            card["notes"].append(f"The {what} may share rows with the one that the run trained on.")
    try:
        if out is not None:
            write_json(out, card, new=True)
    finally:  # scores that could not be stored are still shown
        print_scorecard(card)
