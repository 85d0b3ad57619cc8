"""`train` and `resume`, which take any learner's run from its start to `result.json`."""

import json
import logging
import os
from collections.abc import Callable
from contextlib import closing
from typing import Any

from agents import legacy
from agents.learned.dashboards import describe_run, final_scalars
from agents.learned.event_log import EventLog
from agents.learned.learners import RecipeLearner, Trained, UsersLearner, check_recipe
from agents.learned.limits import shaping_note, under_wrapper
from agents.learned.model_file import ModelFile
from agents.learned.models import one_thread
from agents.learned.recorder import Recorder
from agents.learned.run import Run
from agents.learned.run_folder import RunFolder, run_config, starting_point
from agents.learned.settings import TrainSettings
from agents.learned.signatures import check_own_learner
from agents.report.card import Scorecard
from agents.report.scores import bound_note
from agents.scoring.arguments import unpack
from agents.scoring.comparison.baseline_scores import BaselineScores, evaluate_baselines
from agents.scoring.comparison.entry import Entry
from agents.scoring.comparison.result import Result
from agents.scoring.episodes.held_out import split_trace, trace_rows
from agents.scoring.episodes.setting import Setting
from agents.scoring.protocol import Protocol
from agents.scoring.rollout.evaluation import Evaluation
from agents.scoring.rollout.loop import play
from agents.scoring.rollout.predictor import sees_clock
from agents.support.progress import Report, silent
from agents.support.records import table_of
from agents.support.storage import atomic, locked, read_json, write_json
from marc_env import InputError, Scenario
from marc_env.support.plugins import import_factory


def train(
    scenario: Scenario | Any,
    out: str | os.PathLike[str],
    settings: TrainSettings | str | Callable[..., Any] | None = None,
    protocol: Protocol | None = None,
    *,
    yardstick: BaselineScores | None = None,
    report: Report = silent,
    start: str | os.PathLike[str] | None = None,
    spare_cores: int = 0,
) -> dict[str, Any]:
    """Train a learner, score it against the baselines, and write a new run folder.

    Args:
        scenario: in any form that `score` takes. Of a measured SNR trace, the first 70% is for
            training and the rest for testing.
        out: the run's folder, which must be absent or empty.
        settings: how to train; or a learner's name, an SB3 algorithm's class, or your function
            `learn(run)`. The default is model-informed PPO (`scorer`).
        protocol: the channels to score on, and a wrapper to train and score under.
        yardstick: the baselines' scores and the bounds, if they are already evaluated for this
            scenario and protocol.
        report: a function that is called with the stage, the work done and its total.
        start: a finished run whose weights to start from. `settings` then default to its own.
        spare_cores: on Linux, how many forked processes evaluate the learning curve. That
            changes no result.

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
    folder = RunFolder(out)
    folder.require_vacant()
    if isinstance(settings, str | type):
        settings = TrainSettings(settings)  # type: ignore[arg-type]
    elif callable(settings):
        settings = TrainSettings(learner=settings)
    start_model = None
    default_settings = TrainSettings()
    if start is not None:
        start_model, default_settings = starting_point(start)
    settings = settings or default_settings
    if protocol.wrapper is not None:
        protocol.wrapper.require_named()
    trained, scored = _settings(scenario, protocol, yardstick)
    config = run_config(scenario, under_wrapper(settings, scored.effect).resolved(), protocol)
    if start_model is not None:
        if settings.learner is not None:
            raise InputError("a learner of your own must load an earlier run itself: agents.load")
        config["from"] = {"run": os.fspath(start or ""), "steps": start_model.steps}
        config["from"]["note"] = _note_on_start(start_model, config)
    with one_thread():
        # All settings are checked before the folder is made.
        function = _users_function(settings.learner, config)
        if function is None:
            check_recipe(config["training"], trained, start_model)
        baselines = yardstick or evaluate_baselines(scored, report)
        config["training"] = _fitted_to_wrapper(settings, scored, baselines).resolved()
        with locked(folder.path):
            folder.require_vacant()
            folder.create(scenario, config, start_model.content if start_model else None)
            return _run(folder, scenario, trained, scored, baselines, function, report, spare_cores)


def resume(
    run: str | os.PathLike[str],
    *,
    scenario: Scenario | Any = None,
    yardstick: BaselineScores | None = None,
    report: Report = silent,
    spare_cores: int = 0,
    wrapper: Any = None,
    learner: Callable[..., Any] | None = None,
) -> dict[str, Any]:
    """Finish an interrupted run, with the result that it would have had without stopping.

    This runs the code that is pickled in the checkpoint: resume only what you trust. A learner of
    your own has no checkpoint, so it is called anew.

    Args:
        run: the run's folder. A finished run is left as it is.
        scenario: the run's scenario, which spares the work of rebuilding it.
        yardstick: the baselines' scores and the bounds, which spares evaluating them again.
        report: a function that is called with the stage, the work done and its total.
        spare_cores: on Linux, how many forked processes evaluate the learning curve. That
            changes no result.
        wrapper: the run's wrapper, which spares importing it by its recorded name.
        learner: the run's function `learn`, if it has one that cannot be imported by its name.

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
        trained, scored = _settings(scenario, protocol, yardstick)
        function = _users_function(learner or config["training"].get("learner"), config)
        baselines = yardstick or evaluate_baselines(scored, report)
        return _run(folder, scenario, trained, scored, baselines, function, report, spare_cores)


def _settings(
    scenario: Scenario, protocol: Protocol, baselines: BaselineScores | None
) -> tuple[Setting, Setting]:
    """Return the scenario and episodes for training, and those for the final evaluation.

    They differ only if an SNR trace or a list of mean gains is split into training and test data.
    """
    trained, held_out = split_trace(scenario)
    rows = None if baselines is None else baselines.rows
    scored = protocol.setting(held_out.pinned(), rows=rows)
    return scored if scenario.table is None else protocol.setting(trained.pinned()), scored


def _users_function(learner: Any, config: dict[str, Any]) -> Callable[..., Any] | None:
    """Return the user's training function, imported if given by name, or None if there is none."""
    if learner is None:
        return None
    function = import_factory(learner) if isinstance(learner, str) else learner
    settings = config["training"]
    check_own_learner(settings["learner"], function, settings["hyperparameters"])
    return function


def _fitted_to_wrapper(
    settings: TrainSettings, setting: Setting, baselines: BaselineScores
) -> TrainSettings:
    """Turn default reward shaping off, with a warning, if the user's wrapper requires that.

    What the wrapper changes is known from a trial episode and from the baselines' evaluation.
    """
    effect = setting.effect
    if effect is None:
        return settings
    fitted = under_wrapper(
        settings, effect._replace(changes=effect.changes.union(baselines.changes))
    )
    if note := shaping_note(settings, fitted):
        logging.getLogger("marc_env").warning(note)
    return fitted


def _note_on_start(start_model: ModelFile, config: dict[str, Any]) -> str:
    """Return the result's note on the earlier run whose weights this run started from."""
    note = (
        f"It started from {config['from']['run']}, which had {start_model.steps:,} steps of its own"
    )
    wrapper = start_model.marc.get("wrapper")
    if wrapper != config["protocol"].get("wrapper"):
        note += f", under the wrapper {wrapper}" if wrapper else ", under no wrapper"
    if table_of(start_model.marc["scenario"]) and table_of(config["scenario"]):
        note += ". If that run had other data, it may have trained on the rows scored here"
    return f"{note}."


def _run(
    folder: RunFolder,
    scenario: Scenario,
    trained: Setting,
    scored: Setting,
    baselines: BaselineScores,
    function: Callable[..., Any] | None,
    report: Report,
    spare_cores: int,
) -> dict[str, Any]:
    """Train a run's learner, store and score its agent, and return the result."""
    config = folder.config()
    # No learner meets a scored row of a trace or a table of placements before it has finished.
    validated, on_validation = scored, baselines
    if trained is not scored and not legacy.has_curve_on_held_out_rows(config):
        validated, on_validation = trained, evaluate_baselines(trained, report)
    learner: RecipeLearner | UsersLearner
    if function is None:
        learner = RecipeLearner(folder, trained, scored, report)
    else:
        learner = UsersLearner(folder, function)
    if function or trained.wrapper or trained.scenario.channel or "code" in config:
        spare_cores = 0  # a user's code may not survive a fork

    log = EventLog(folder.path)
    if not learner.history.curve:
        _describe(log, config, scored, baselines)
    recorder = Recorder(validated, on_validation, log.add_scalars, learner.history, spare_cores)
    with closing(recorder.queue):
        outcome = learner.learn(
            Run(trained, config["training"], folder.path, recorder, log, report)
        )
        report("Scoring the learner", 0, 1)
        if outcome.model is not None:
            with atomic(folder.model) as temporary:
                temporary.write_bytes(outcome.model)
        score = play(outcome.agent, scored, referee=baselines.referee(scored))
        training = _training_record(outcome, recorder, score)

    entry = Entry(
        "learned",
        [score],
        sees_clock(outcome.agent),
        note=_note_on_run(config),
        trainings=[training],
    )
    result = Scorecard.of(Result(scored, baselines, [entry], held_out=True))
    result["training"] = training
    log.add_scalars(final_scalars(score, baselines, training), training["steps"])
    result |= trace_rows(scenario)
    if "from" in config:
        result["from"] = config["from"]
    write_json(folder.result, result)
    folder.checkpoint.unlink(missing_ok=True)
    report("Scoring the learner", 1, 1)
    return result


def _describe(
    log: EventLog, config: dict[str, Any], setting: Setting, baselines: BaselineScores
) -> None:
    """Log a run's configuration, performance upper bound and hyperparameters to TensorBoard."""
    lines = json.dumps(config, indent=2).splitlines()
    bound = Result(setting, baselines, []).described()["bound"]
    log.add_texts({"bound": bound_note(bound), "settings": "\n".join(f"    {x}" for x in lines)})
    training = dict(config["training"])
    columns = training.pop("hyperparameters") | training
    columns.setdefault("algo", columns.pop("learner", None))
    log.add_summaries(describe_run(setting, config["scenario"], columns))


def _training_record(outcome: Trained, recorder: Recorder, score: Evaluation) -> dict[str, Any]:
    """Summarise training for `result.json`: steps, seconds, learning speed, curve and warnings."""
    speed = recorder.speed()
    notes = list(outcome.notes)
    effect = recorder.setting.effect
    was_rescaled = effect is not None and bool(effect.training_aids)
    if outcome.had_own_reward and not (score.episode_reward or was_rescaled):
        notes.append(
            "The wrapper changed the reward in training, but not in the scored episodes, where it "
            "starts anew. So the learner aimed at another reward than it is scored on."
        )
    if not outcome.has_speed:
        speed = {}
    if 0 in speed.get("steps_to", {}).values() and not outcome.imitation:
        notes.append(
            "It was near the best baseline before its first training step. No work before that "
            "is counted in its learning speed."
        )
    record = {"steps": recorder.step, "seconds": recorder.history.seconds, **speed}
    record["curve"] = recorder.points
    if outcome.imitation:
        record["imitation"] = outcome.imitation
    if notes:
        record["notes"] = notes
    return record


def _note_on_run(config: dict[str, Any]) -> str:
    """Return a footnote on any earlier run that gave the initial weights, and later bug fixes."""
    remarks = legacy.corrections(config.get("versions", {}), config)
    if "from" in config:
        remarks.insert(0, config["from"]["note"])
    return " ".join(remarks)
