"""The `marc train` command, which trains one learner into a run folder and scores it."""

import atexit
import contextlib
import gc
import re
import time
import traceback
from collections.abc import Iterator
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
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"{flags.LEARNERS}, or any SB3 algorithm as module:Class. Default: scorer, or ppo "
            "with --imitate.",
        ),
    ] = None,
    learner: Annotated[
        str | None,
        typer.Option(metavar="MODULE:FUNCTION", help="Your learn(run), in place of --algo."),
    ] = None,
    imitate: flags.Imitate = None,
    expert_samples: flags.ExpertSamples = None,
    steps: flags.Steps = None,
    seed: Annotated[int | None, typer.Option(help="The training seed. Default: 0.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="A new run folder. Default: under runs/.")
    ] = None,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume",
            help="Resume the interrupted run in --out. This runs the code that is "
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
    details: flags.Details = False,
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
    if algo and learner:
        raise InputError("give --algo or --learner, not both")
    if imitate and not (algo or learner or start or resume):
        algo = "ppo"
    training_flags = flags.given(
        algo=algo,
        learner=learner and learner.rpartition("=")[2],  # a benchmark's NAME= does no harm
        imitate=imitate,
        expert_samples=expert_samples,
        steps=steps,
        seed=seed,
        envs=envs,
        clock=clock,
        shaping=shaping,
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

    with output_folder(out, _folder_stem(settings, resume)) as path:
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
        with (
            resumable(run.config_file, how_to_resume),
            _users_errors_in_brief(run.path),
            progress_bars() as report,
        ):
            if not run.result.exists():
                _, held_out = split_trace(cell)
                tell_scoring_time(protocol.setting(held_out), 1)
            from agents.learned import training

            options: dict[str, Any] = {"report": report, "spare_cores": usable_cores() - 1}
            if resume:
                result = training.resume(path, scenario=cell, **options)
            else:
                result = training.train(cell, path, settings, protocol, start=start, **options)

    print_scorecard(result, details)
    trained = result["training"]
    took = time.perf_counter() - began
    timing = f"Trained for {trained['steps']:,} steps in {trained['seconds']:.0f} s."
    say(f"{timing} This command took {took:.0f} s.")
    speed = speed_in_words(trained)
    if speed:
        say(speed)
    say(f"The run is in {quoted_path}. Curves: tensorboard --logdir {quoted_path}")


def _folder_stem(settings: Any, resume: bool) -> str:
    """Check a new run's settings, and return the start of its default folder's name."""
    from agents.experiments.agent_arguments import learner_name

    if not resume:  # a resumed run's flags may be only a part of its settings
        settings.resolved()
    return re.sub(r"[^\w-]+", "-", learner_name(settings)).lower()


@contextlib.contextmanager
def _users_errors_in_brief(folder: Path) -> Iterator[None]:
    """Turn an exception from a user's code into an `InputError` that names the file and line.

    The whole traceback goes to a file in the run's folder.
    """
    from agents.support.storage import write_text
    from marc_env import InputError
    from marc_env.support.plugins import is_users_file

    try:
        yield
    except (InputError, OSError):
        raise
    except Exception as error:
        lines = [
            f"{frame.f_code.co_filename}, line {line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if is_users_file(frame.f_globals.get("__name__", ""), frame.f_code.co_filename)
        ]
        if not lines or not folder.is_dir():
            raise
        write_text(folder / "failure.txt", traceback.format_exc())
        raise InputError(
            f"{lines[-1]}: {type(error).__name__}: {error}. The traceback is in "
            f"{folder / 'failure.txt'}. Fix it, and add --resume to train in that folder"
        ) from error
