"""`train` and `resume`, which take a training run from its start to `result.json`."""

import dataclasses
import os
from contextlib import closing
from typing import Any

from stable_baselines3.common.logger import Logger

from agents import legacy
from agents.learned.agent import agent_of
from agents.learned.checkpoint import model_bytes, restore_checkpoint, rewind_events
from agents.learned.dashboards import final_scalars
from agents.learned.event_log import EventLog
from agents.learned.limits import under_wrapper
from agents.learned.model_file import ModelFile
from agents.learned.models import (
    build_model,
    one_thread,
    rebuild_model,
    require_finite,
    take_weights,
)
from agents.learned.monitor import History, Monitor
from agents.learned.run_folder import RunFolder, run_config, starting_point
from agents.learned.settings import TrainSettings
from agents.report.card import Scorecard
from agents.scoring.arguments import unpack
from agents.scoring.baseline_scores import BaselineScores, evaluate_baselines
from agents.scoring.held_out import split_trace, trace_rows
from agents.scoring.learning_speed import learning_speed
from agents.scoring.outcome import Evaluation
from agents.scoring.protocol import Protocol
from agents.scoring.result import Entry, Result
from agents.scoring.setting import Setting
from agents.scoring.wrappers.wrapped import wrapped_in
from agents.support.progress import Report, silent
from agents.support.records import table_of
from agents.support.storage import atomic, locked, read_json, write_json
from marc_env import Scenario


def train(
    scenario: Scenario | Any,
    out: str | os.PathLike[str],
    settings: TrainSettings | str | None = None,
    protocol: Protocol | None = None,
    *,
    yardstick: BaselineScores | None = None,
    report: Report = silent,
    start: str | os.PathLike[str] | None = None,
    spare_cores: int = 0,
) -> dict[str, Any]:
    """Train a learner, score it against the baselines, and write a new run folder.

    Args:
        scenario: in any form that `score` takes. Of a trace, the first 70% of rows train and the
            rest score.
        out: the run's folder, which must be absent or empty.
        settings: how to train, or a learner's name. The default is model-informed PPO (`scorer`).
        protocol: the channels to score on, and a wrapper to train and score under.
        yardstick: the baselines' scores and the bounds, if they are already evaluated for this
            scenario and protocol.
        report: a function that is called with the stage, the work done and its total.
        start: a finished run whose weights to start from. `settings` then default to its own.
        spare_cores: on Linux, how many forked processes evaluate the learning curve and the final
            score. That changes no result.

    Returns:
        The contents of the run's `result.json`: the scores of the learner ("learned") and of the
        baselines, the bounds, and the learning curve.

    Examples:
        >>> import agents
        >>> settings = agents.TrainSettings("ppo", steps=2048, envs=32)
        >>> protocol = agents.Protocol(episodes=2, slots=10)
        >>> result = agents.train("MaxLink-v0", "tiny-run", settings, protocol)
        >>> result["training"]["steps"]
        2048
        >>> agent = agents.load("tiny-run")
        >>> score = agents.evaluate(agent, "MaxLink-v0", episodes=2, slots=10)
        >>> score.throughput == result["throughput"]["learned"]
        True
    """
    scenario, protocol = unpack(scenario, protocol)
    run = RunFolder(out)
    if isinstance(settings, str):
        settings = TrainSettings(settings)
    run.require_vacant()
    start_model = None
    default_settings = TrainSettings()
    if start is not None:
        start_model, default_settings = starting_point(start)
    settings = settings or default_settings
    if protocol.wrapper is not None:
        protocol.wrapper.require_named()
    trained, scored = split_trace(scenario)
    setting = protocol.setting(scored.pinned(), rows=None if yardstick is None else yardstick.rows)
    config = run_config(scenario, under_wrapper(settings, setting.effect).resolved(), protocol)
    if start_model is not None:
        config["from"] = {"run": os.fspath(start or ""), "steps": start_model.steps}
        config["from"]["note"] = _note_on_start(start_model, config)
    with one_thread():
        # Whatever can refuse the settings does so before the folder is made.
        _new_model(trained, config, setting, start_model)
        baselines = yardstick or evaluate_baselines(setting, report)
        if setting.effect is not None:  # the baselines' episodes may show more than the preview
            changes = setting.effect.changes.union(baselines.changes)
            effect = setting.effect._replace(changes=changes)
            config["training"] = under_wrapper(settings, effect).resolved()
        with locked(run.path):
            run.require_vacant()
            run.create(scenario, config, start_model.content if start_model else None)
            return _train_and_score(run, scenario, setting, baselines, report, spare_cores)


def resume(
    run: str | os.PathLike[str],
    *,
    scenario: Scenario | Any = None,
    yardstick: BaselineScores | None = None,
    report: Report = silent,
    spare_cores: int = 0,
    wrapper: Any = None,
) -> dict[str, Any]:
    """Finish an interrupted run, with the result that it would have had without stopping.

    This runs the code that is pickled in the checkpoint: resume only what you trust.

    Args:
        run: the run's folder. A finished run is left as it is.
        scenario: the run's scenario, which spares the work of rebuilding it.
        yardstick: the baselines' scores and the bounds, which spares evaluating them again.
        report: a function that is called with the stage, the work done and its total.
        spare_cores: on Linux, how many forked processes evaluate the learning curve and the final
            score. That changes no result.
        wrapper: the run's wrapper, which spares importing it by its recorded name.

    Returns:
        The contents of the run's `result.json`, as `train` returns them.
    """
    folder = RunFolder(run)
    config = folder.config()
    with one_thread(), locked(folder.path):
        if folder.result.exists():
            return read_json(folder.result, "throughput")
        if scenario is None:
            scenario = folder.scenario()
        else:
            scenario, _ = unpack(scenario)
        wrapper = wrapper or config["protocol"].get("wrapper")
        protocol = Protocol.from_record(config["protocol"], wrapper=wrapper)
        folder.require_same(scenario, scoring={"wrapper": protocol.wrapper})
        folder.tidy()
        rows = None if yardstick is None else yardstick.rows
        _, scored = split_trace(scenario)
        setting = protocol.setting(scored.pinned(), rows=rows)
        baselines = yardstick or evaluate_baselines(setting, report)
        return _train_and_score(folder, scenario, setting, baselines, report, spare_cores)


def _note_on_start(start_model: ModelFile, config: dict[str, Any]) -> str:
    """Return the result's note on the earlier run whose weights this run started from."""
    note = (
        f"It started from {config['from']['run']}, which had {start_model.steps:,} steps of its own"
    )
    wrapper = start_model.marc.get("wrapper")
    if wrapper != config["protocol"].get("wrapper"):
        note += f", under the wrapper {wrapper}" if wrapper else ", under no wrapper"
    if table_of(start_model.marc["scenario"]) and table_of(config["scenario"]):
        note += ". If that run had another table, it may have trained on the rows scored here"
    return f"{note}."


def _new_model(
    trained: Scenario, config: dict[str, Any], setting: Setting, start_model: ModelFile | None
) -> Any:
    """Build the run's model at step 0, with the weights of `start_model` if there is one."""
    slots = trained.episode_slots(config["protocol"]["slots"])
    model = build_model(trained, config["training"], slots, setting.preview)
    if start_model is not None:
        earlier = rebuild_model(start_model)
        agent_of(earlier, trained)  # refuses an MLP whose outputs are other actions here
        take_weights(model, earlier)
    return model


def _train_and_score(
    run: RunFolder,
    scenario: Scenario,
    setting: Setting,
    baselines: BaselineScores,
    report: Report,
    spare_cores: int,
) -> dict[str, Any]:
    """Train a run from its checkpoint or its start, save and score it, and return its result."""
    config = run.config()
    model, history = _model_and_history(run, config, scenario, setting)

    log = EventLog(run.path)
    with closing(Monitor(run, log, setting, baselines, history, report, spare_cores)) as monitor:
        remaining_steps = config["training"]["steps"] - model.num_timesteps
        if remaining_steps > 0:
            _learn(model, remaining_steps, log, monitor)

        report("Scoring the learner", 0, 1)
        with atomic(run.model) as temporary:
            temporary.write_bytes(model_bytes(model))
        agent = agent_of(model, setting.scenario, setting.slots)
        score = _with_training_notes(monitor.score(agent), model, setting)

    entry = Entry("learned", [score], agent.counts_slots, note=_note_on_run(config))
    result = Scorecard.of(Result(setting, baselines, [entry], held_out=True))
    result["training"] = {
        "steps": model.num_timesteps,
        "seconds": history.seconds,
        **learning_speed(history.curve, baselines),
        "curve": history.curve,
    }
    log.add_scalars(final_scalars(score, baselines, result["training"]), model.num_timesteps)
    result |= trace_rows(scenario)
    if "from" in config:
        result["from"] = config["from"]
    write_json(run.result, result)
    run.checkpoint.unlink(missing_ok=True)
    report("Scoring the learner", 1, 1)
    return result


def _model_and_history(
    run: RunFolder, config: dict[str, Any], scenario: Scenario, setting: Setting
) -> tuple[Any, History]:
    """Restore the model and its history from the run's checkpoint, or make new ones without it."""
    trained, _ = split_trace(scenario)
    if run.checkpoint.exists():
        return restore_checkpoint(run, trained, setting.wrapper)
    start_model = ModelFile.read(run.start) if "from" in config else None
    model = _new_model(trained, config, setting, start_model)
    rewind_events(run, {})
    return model, History()


def _learn(model: Any, steps: int, log: EventLog, monitor: Monitor) -> None:
    """Train the model for `steps` more steps, and log to the run's TensorBoard file."""
    model.policy.checks_reward = False  # the environment is our own
    model.set_logger(Logger(None, [log]))
    try:
        model.learn(steps, monitor, log_interval=None, reset_num_timesteps=False)
    except ValueError:  # how torch's distributions meet NaN
        require_finite(model)
        raise


def _with_training_notes(score: Evaluation, model: Any, setting: Setting) -> Evaluation:
    """Return the final score, with a note if the learner trained on another reward than that."""
    if setting.effect is None:
        return score
    wrapped = wrapped_in(model.env)
    if wrapped is None:
        note = "The scorer trained without the wrapper, on the delivered bits."
    elif wrapped.changes.reward and not (score.episode_reward or setting.effect.training_aids):
        note = (
            "The wrapper changed the reward in training, but not in the scored episodes, where it "
            "starts anew. So the learner aimed at another reward than it is scored on."
        )
    else:
        return score
    return dataclasses.replace(score, notes=[*score.notes, note])


def _note_on_run(config: dict[str, Any]) -> str:
    """Return the learner's note: where its weights came from, and corrections since it began."""
    remarks = legacy.corrections(config.get("versions", {}), config)
    if "from" in config:
        remarks.insert(0, config["from"]["note"])
    return " ".join(remarks)
