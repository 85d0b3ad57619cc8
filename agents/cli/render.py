"""The `marc render` command, which draws an agent's episode or its policy."""

from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags
from agents.cli.spelling import count_option
from marc_env import InputError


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
    relay: Annotated[
        int | None, typer.Option(help="With --policy: the relay to plot, from 1. Default: 1.")
    ] = None,
    other_backlog: Annotated[
        float | None,
        typer.Option(help="With --policy: the bits in each of the other relays. Default: 0."),
    ] = None,
    expires_in: Annotated[
        int | None,
        typer.Option(
            help="With --policy and a deadline: the further slots that the plotted relay's bits "
            "can wait. Default: half the most."
        ),
    ] = None,
    slots: Annotated[int, count_option("Slots in the GIF.")] = 60,
    fps: Annotated[float, typer.Option(help="Frames a second.")] = 2.5,
    seed: Annotated[int, typer.Option(help="The seed of the channels.")] = 0,
    wrapper: Annotated[
        str | None,
        typer.Option(
            metavar="MODULE:FACTORY",
            help="The wrapper whose observations and masks the agent gets. Default: the run's.",
        ),
    ] = None,
) -> None:
    """Write a GIF of an agent's episode or, with `--policy`, a map of the modes that it chooses."""
    from agents.cli.output import progress_bars, say
    from agents.cli.stored_run import open_run
    from agents.experiments.agent_arguments import parse_entrants
    from agents.pictures.agent import check_picture_path, save_gif
    from agents.pictures.policy import Slice, save_policy_plot
    from agents.scoring.protocol import Protocol
    from marc_env.support.text import as_path

    default_path = "policy.png" if policy else "marc.gif"
    path = as_path(out or default_path)
    check_picture_path(path, policy)
    if run is not None and agent is not None:
        raise InputError("give a run folder or --agent, not both")
    if policy and wrapper is not None:
        raise InputError("--wrapper applies to a GIF, and not to the plot of --policy")
    held = flags.given(relay=relay, other_backlog=other_backlog, expires_in=expires_in)
    if held and not policy:
        raise InputError("--relay, --other-backlog and --expires-in apply only with --policy")
    stored_scenario = None
    if run is None:
        (entrant,) = parse_entrants([agent or "lambda"], learners=False)
    else:
        entrant, _, stored_scenario = open_run(run)
    cell = flags.scenario_from(env, scenario, changes, stored_scenario)
    drawn_agent, agents_cell = entrant.make(cell, cell.episode_slots())

    if policy:
        save_policy_plot(
            drawn_agent, entrant.name, agents_cell, path, seed, new=True, at=Slice(**held)
        )
    else:
        if wrapper is None:
            is_runs_scenario = run is not None and not (env or scenario)
            wrapper = _default_wrapper(drawn_agent, is_runs_scenario)
        protocol = Protocol(**flags.scoring(wrapper))
        with progress_bars() as report:
            save_gif(
                drawn_agent,
                agents_cell,
                path,
                slots,
                fps,
                seed,
                new=True,
                report=report,
                wrapper=protocol.wrapper,
            )
    say(f"Wrote {path}")


def _default_wrapper(agent: Any, is_runs_scenario: bool) -> str | None:
    """Return the name of the Gymnasium wrapper to render an agent under, or None.

    It is the one that the agent trained under, if the agent may need its observations or masks. It
    is imported only on the run's own scenario. On another one, an agent that needs its observations
    raises `InputError`.
    """
    from agents.pictures.agent import may_need_its_masks, needs_its_wrapper

    if needs_its_wrapper(agent) and not is_runs_scenario:
        raise InputError(
            f"this agent trained on a wrapper's observations: give --wrapper {agent.trained_under}"
        )
    if is_runs_scenario and (needs_its_wrapper(agent) or may_need_its_masks(agent)):
        return agent.trained_under
    return None
