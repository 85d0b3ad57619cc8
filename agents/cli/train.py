"""`marc train`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags


@flags.with_scenario_flags
def train(
    changes: dict[str, Any],
    env: flags.Env = None,
    scenario: flags.ScenarioFile = None,
    algo: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"{flags.LEARNERS}. Default: scorer.")
    ] = None,
    steps: flags.Steps = None,
    seed: Annotated[int | None, typer.Option(help="The training seed. Default: 0.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A new run folder. Default: under runs/.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Carry on with the interrupted run in --out.")
    ] = False,
    envs: flags.Envs = None,
    clock: flags.Clock = None,
    shaping: flags.Shaping = None,
    overrides: flags.Overrides = None,
    episodes: flags.Episodes = None,
    slots: flags.Slots = None,
    eval_seed: flags.EvalSeed = None,
) -> None:
    """Train a learner and score it against the optimum."""
    import shlex

    from agents.cli.output import print_scorecard, progress_bars, say
    from agents.learned.run_folder import RunFolder
    from agents.learned.settings import TrainSettings
    from agents.scoring.protocol import Protocol
    from marc_env import InputError

    asked = flags.given(algo=algo, steps=steps, seed=seed, envs=envs, clock=clock, shaping=shaping)
    asked["hyperparameters"] = flags.hyperparameters(overrides)
    scoring = flags.given(episodes=episodes, slots=slots, seed=eval_seed)
    settings, protocol = TrainSettings(**asked), Protocol(**scoring)
    if resume:
        if out is None:
            raise InputError("--resume needs --out, the folder of the run to carry on with")
        run = RunFolder(out)
        cell = flags.scenario_from(env, scenario, changes, run.scenario)
        run.require_same(cell, asked, scoring)
    else:
        cell = flags.scenario_from(env, scenario, changes)
        name = f"{settings.resolved()['algo']}-{time.strftime('%Y%m%d-%H%M%S')}"
        run = RunFolder(out or Path("runs", name))
        run.require_vacant()

    folder = shlex.quote(str(run.path))
    try:
        from agents.learned import training

        with progress_bars() as report:
            if resume:
                result = training.resume(run.path, scenario=cell, report=report)
            else:
                result = training.train(cell, run.path, settings, protocol, report=report)
    except KeyboardInterrupt:
        if run.config_file.exists():
            say(f"Interrupted. Carry on with: marc train --resume --out {folder}")
        raise typer.Exit(130) from None
    print_scorecard(result)
    trained = result["training"]
    say(f"Trained for {trained['steps']:,} steps in {trained['seconds']:.0f} s.")
    say(f"Curves: tensorboard --logdir {folder}")
