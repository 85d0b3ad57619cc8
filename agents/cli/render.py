"""`marc render`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags
from agents.cli.spelling import count_option


@flags.with_scenario_flags
def render(
    changes: dict[str, Any],
    run: Annotated[
        Path | None,
        typer.Argument(metavar="[RUN]", help="A run folder. Its scenario becomes the default."),
    ] = None,
    agent: Annotated[
        str | None,
        typer.Option(
            metavar="[NAME=]AGENT", help=f"In place of RUN: {flags.AGENTS}. Default: lambda."
        ),
    ] = None,
    env: flags.Env = None,
    scenario: flags.ScenarioFile = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A new file. Default: marc.gif, or policy.png."),
    ] = None,
    policy: Annotated[
        bool,
        typer.Option(
            "--policy", help="Plot the mode chosen against backlog and relay SNR, as PNG or PDF."
        ),
    ] = False,
    slots: Annotated[int, count_option("Slots in the GIF.")] = 60,
    fps: Annotated[float, typer.Option(help="Frames a second.")] = 2.5,
    seed: Annotated[int, typer.Option(help="Picks the channels.")] = 0,
    wrapper: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:FACTORY",
            help="The wrapper whose observations and masks the agent gets. Default: the run's.",
        ),
    ] = None,
) -> None:
    from agents.cli.output import progress_bars, say
    from agents.cli.stored_run import open_run
    from agents.experiments.entrants import parse_entrants
    from agents.pictures.agent import (
        check_picture_path,
        may_need_its_masks,
        needs_its_wrapper,
        save_gif,
        save_policy_plot,
    )
    from agents.scoring.protocol import Protocol
    from marc_env import InputError
    from marc_env.support.text import as_path

    path = as_path(out or ("policy.png" if policy else "marc.gif"))
    check_picture_path(path, policy)
    if run is not None and agent is not None:
        raise InputError("give a run folder or --agent, not both")
    if policy and wrapper is not None:
        raise InputError("--wrapper applies to a GIF, and not to the plot of --policy")
    stored = None
    if run is None:
        (entrant,) = parse_entrants([agent or "lambda"], learners=False)
    else:
        entrant, _, stored = open_run(run)
    cell = flags.scenario_from(env, scenario, changes, stored)
    player, played = entrant.make(cell, cell.episode_slots())

    if policy:
        save_policy_plot(player, entrant.name, played, path, seed, new=True)
    else:
        # Like its channel, a run's wrapper is imported only with the run's own scenario.
        is_own_scenario = run is not None and not (env or scenario)
        if wrapper is None and needs_its_wrapper(player) and not is_own_scenario:
            raise InputError(
                "this agent trained on a wrapper's observations: give --wrapper "
                f"{player.trained_under}"
            )
        uses_its_wrapper = needs_its_wrapper(player) or may_need_its_masks(player)
        if wrapper is None and is_own_scenario and uses_its_wrapper:
            wrapper = player.trained_under
        applied = Protocol(**flags.scoring(wrapper)).wrapper
        with progress_bars() as report:
            save_gif(
                player, played, path, slots, fps, seed, new=True, report=report, wrapper=applied
            )
    say(f"Wrote {path}")
