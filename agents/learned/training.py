"""A training run from start to `result.json`."""

import os
from contextlib import closing
from typing import Any

from stable_baselines3.common.logger import Logger

from agents import legacy
from agents.learned.agent import agent_of
from agents.learned.checkpoint import model_bytes, restore_checkpoint, rewind_events
from agents.learned.event_log import EventLog
from agents.learned.limits import refuse_scorer, under_wrapper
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
from agents.scoring.playing import play
from agents.scoring.protocol import Protocol
from agents.scoring.result import Entry, Result
from agents.scoring.setting import Setting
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
    """Train a learner, score it, and write the new run folder `out`. Returns the result.

    Args:
        scenario: in any form that `score` takes. Of a trace, the first 70% of rows train and the
            rest score.
        out: a folder that is absent or empty.
        settings: how to train, or a learner's name; by default, the scorer with its own settings.
        protocol: the channels to score on, and a wrapper to train and score under.
        yardstick: one already measured for this scenario and protocol.
        report: is told of progress.
        start: a finished run whose weights to start from. `settings` then default to its own.
        spare_cores: on Linux, forked processes play the learning curve and the score on so many.
            That changes no result.
    """
    scenario, protocol = unpack(scenario, protocol)
    run = RunFolder(out)
    if isinstance(settings, str):
        settings = TrainSettings(settings)
    run.require_vacant()
    first, usual = (None, TrainSettings()) if start is None else starting_point(start)
    settings = settings or usual
    if protocol.wrapper is not None:
        protocol.wrapper.require_named()
    trained, scored = split_trace(scenario)
    setting = protocol.setting(scored, rows=None if yardstick is None else yardstick.rows)
    config = run_config(scenario, under_wrapper(settings, setting.effect).resolved(), protocol)
    if first is not None:
        config["from"] = {"run": os.fspath(start or ""), "steps": first.steps}
        config["from"]["note"] = _note_on_start(first, config)
    with one_thread():
        # Whatever can refuse the settings does so before the folder is made.
        _new_model(trained, config, setting, first)
        baselines = yardstick or evaluate_baselines(setting, report)
        if baselines.own_reward:  # which the trial's random actions may have missed
            refuse_scorer(settings, protocol.wrapper.name, "reward")
        with locked(run.path):
            run.require_vacant()
            run.create(scenario, config, first.content if first else None)
            return _carry_on(run, scenario, setting, baselines, report, spare_cores)


def resume(
    run: str | os.PathLike[str],
    *,
    scenario: Scenario | Any = None,
    yardstick: BaselineScores | None = None,
    report: Report = silent,
    spare_cores: int = 0,
    wrapper: Any = None,
) -> dict[str, Any]:
    """Finish an interrupted run as if it had never stopped. A finished one gives its result.

    This runs the code that is pickled in the checkpoint: resume only what you trust.
    `scenario`, `yardstick` and `wrapper` spare the work of making the run's own again.
    """
    folder = RunFolder(run)
    config = folder.config()
    with one_thread(), locked(folder.path):
        if folder.result.exists():
            return read_json(folder.result, "throughput")
        scenario = folder.scenario() if scenario is None else unpack(scenario)[0]
        wrapper = wrapper or config["protocol"].get("wrapper")
        protocol = Protocol.from_record(config["protocol"], wrapper=wrapper)
        folder.require_same(scenario, scoring={"wrapper": protocol.wrapper})
        folder.tidy()
        rows = None if yardstick is None else yardstick.rows
        setting = protocol.setting(split_trace(scenario)[1], rows=rows)
        baselines = yardstick or evaluate_baselines(setting, report)
        return _carry_on(folder, scenario, setting, baselines, report, spare_cores)


def _note_on_start(first: ModelFile, config: dict[str, Any]) -> str:
    note = f"It started from {config['from']['run']}, which had {first.steps:,} steps of its own"
    if (wrapper := first.marc.get("wrapper")) != config["protocol"].get("wrapper"):
        note += f", under {f'the wrapper {wrapper}' if wrapper else 'no wrapper'}"
    if table_of(first.marc["scenario"]) and table_of(config["scenario"]):
        note += ". If that run had another table, it may have trained on the rows scored here"
    return f"{note}."


def _new_model(
    trained: Scenario, config: dict[str, Any], setting: Setting, first: ModelFile | None
) -> Any:
    slots = trained.episode_slots(config["protocol"]["slots"])
    model = build_model(trained, config["training"], slots, setting.trial)
    if first is not None:
        earlier = rebuild_model(first)
        agent_of(earlier, trained)  # refuses an MLP whose outputs are other actions here
        take_weights(model, earlier)
    return model


def _carry_on(
    run: RunFolder,
    scenario: Scenario,
    setting: Setting,
    baselines: BaselineScores,
    report: Report,
    spare_cores: int,
) -> dict[str, Any]:
    config = run.config()
    trained, _ = split_trace(scenario)
    if run.checkpoint.exists():
        model, history = restore_checkpoint(run, trained, setting.wrapper)
    else:
        first = ModelFile.read(run.start) if "from" in config else None
        model, history = _new_model(trained, config, setting, first), History()
        rewind_events(run, {})

    with closing(Monitor(run, setting, baselines, history, report, spare_cores)) as monitor:
        if (remaining := config["training"]["steps"] - model.num_timesteps) > 0:
            model.policy.checks_reward = False  # the environment is our own
            model.set_logger(Logger(None, [EventLog(run.path)]))
            try:
                model.learn(remaining, monitor, log_interval=None, reset_num_timesteps=False)
            except ValueError:  # how torch's distributions meet NaN
                require_finite(model)
                raise

        report("Scoring the learner", 0, 1)
        with atomic(run.model) as temporary:
            temporary.write_bytes(model_bytes(model))
        agent = agent_of(model, setting.scenario, setting.slots)
        beside = monitor.final_score
        score = beside.result() if beside else play(agent, setting)
    remarks = legacy.corrections(
        config.get("versions", {}), config
    )  # if an earlier release began it
    if "from" in config:
        remarks.insert(0, config["from"]["note"])
    entry = Entry("learned", [score], agent.counts_slots, note=" ".join(remarks))
    result = Scorecard.of(Result(setting, baselines, [entry], held_out=True))
    result["training"] = {
        "steps": model.num_timesteps,
        "seconds": history.seconds,
        "curve": history.curve,
    }
    result |= trace_rows(scenario)
    if "from" in config:
        result["from"] = config["from"]
    write_json(run.result, result)
    run.checkpoint.unlink(missing_ok=True)
    report("Scoring the learner", 1, 1)
    return result
