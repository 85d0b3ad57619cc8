"""The `marc train` command, which trains one learner into a run folder and scores it."""

import atexit
import gc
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
        bool,
        typer.Option(
            "--resume",
            help="Carry on with the interrupted run in --out. This runs the code that is "
            "pickled in its checkpoint: resume only what you trust.",
        ),
    ] = False,
    start: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="RUN",
            help="Start from a finished run's weights. Its scenario and settings become the "
            "defaults, with the next seed.",
        ),
    ] = None,
    wrapper: flags.Wrapper = None,
    envs: flags.Envs = None,
    clock: flags.Clock = None,
    shaping: flags.Shaping = None,
    overrides: flags.Overrides = None,
    episodes: flags.Episodes = None,
    slots: flags.Slots = None,
    eval_seed: flags.EvalSeed = None,
) -> None:
    """Train a learner, or resume an interrupted run, and print its scorecard."""
    began = time.perf_counter()
    gc.set_threshold(50_000)  # importing makes many objects and little garbage: a third of a second

    import shlex

    from agents.cli.estimate import tell_scoring_time
    from agents.cli.output import print_scorecard, progress_bars, resumable, say
    from agents.experiments.executors import usable_cores
    from agents.learned.run_folder import RunFolder, starting_point
    from agents.learned.settings import TrainSettings
    from agents.report.losses import speed_in_words
    from agents.scoring.protocol import Protocol, split_trace
    from agents.support.storage import output_folder
    from marc_env import InputError

    atexit.register(gc.freeze)  # or Python spends a second on torch's objects after the last line
    training_flags = flags.given(
        algo=algo, steps=steps, seed=seed, envs=envs, clock=clock, shaping=shaping
    )
    training_flags["hyperparameters"] = flags.hyperparameters(overrides)
    scoring = flags.scoring(wrapper, episodes=episodes, slots=slots, seed=eval_seed)
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the run to carry on with")

    settings = TrainSettings(**training_flags)
    stored_scenario = None
    protocol_defaults = {}
    if start is not None and not resume:
        earlier = RunFolder.holding(start)
        settings = starting_point(start).settings.changed(**training_flags)
        stored_scenario = earlier.scenario
        protocol_defaults = flags.stored_scoring(earlier.config(), env or scenario)
    protocol = Protocol.from_record(protocol_defaults, **scoring)

    with output_folder(out, settings.resolved()["algo"]) as path:
        run = RunFolder(path)
        quoted_path = shlex.quote(str(path))
        if resume:
            cell = flags.scenario_from(env, scenario, changes, run.scenario)
            run.require_same(cell, training_flags, scoring)
            protocol = Protocol.from_record(run.config()["protocol"])
        else:
            cell = flags.scenario_from(env, scenario, changes, stored_scenario)
            run.require_vacant()
        how_to_resume = f"Carry on with: marc train --resume --out {quoted_path}"
        with resumable(run.config_file, how_to_resume), progress_bars() as report:
            if not run.result.exists():
                _, held_out = split_trace(cell)
                tell_scoring_time(protocol.setting(held_out), 1)
            from agents.learned import training

            options: dict[str, Any] = {"report": report, "spare_cores": usable_cores() - 1}
            if resume:
                result = training.resume(path, scenario=cell, **options)
            else:
                result = training.train(cell, path, settings, protocol, start=start, **options)

    print_scorecard(result)
    trained = result["training"]
    say(
        f"Trained for {trained['steps']:,} steps in {trained['seconds']:.0f} s. This command took "
        f"{time.perf_counter() - began:.0f} s in all, with start-up, bound, curves and score."
    )
    speed = speed_in_words(trained)
    if speed:
        say(speed)
    say(f"Curves: tensorboard --logdir {quoted_path}")
