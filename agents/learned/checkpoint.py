"""Checkpoints: an SB3 model file plus the training state that is needed to resume exactly."""

import io
import pickle
import random
import zipfile
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch

from agents import legacy
from agents.learned.event_log import EVENT_PREFIX
from agents.learned.model_file import cause
from agents.learned.models import open_model
from agents.learned.run_folder import RunFolder
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.storage import atomic
from marc_env import InputError, Scenario

_ENTRY = "resume.pickle"
# SB3's `load` sets these attributes up anew: RecurrentPPO's memory, and the weights of ARS.
_SET_UP_ANEW = ("_last_lstm_states", "weights")


class _Pickler(cloudpickle.Pickler):
    """A checkpoint pickler that omits the run's scenario and its SNR trace or mean-gain data.

    They may be large, and the run folder has them. Any other scenario, such as one that a wrapper
    holds, is stored.
    """

    scenario: Scenario

    def persistent_id(self, value: Any) -> str | None:
        """Return a placeholder id for the run's scenario or channel data, and otherwise None."""
        if isinstance(value, Scenario) and value == self.scenario:
            return "the run's scenario"
        if self.scenario.table is not None and value is self.scenario.table[1]:
            return "the run's table"
        return None


class _Unpickler(pickle.Unpickler):
    """A checkpoint unpickler that reinserts the scenario and channel data that were omitted."""

    scenario: Any
    unnamed: legacy.UnnamedScenarios

    def persistent_load(self, name: Any) -> Any:
        """Return the scenario or channel data that a placeholder id in the pickle stands for.

        An unknown id is a scenario in an earlier release's checkpoint.
        """
        if name == "the run's scenario":
            return self.scenario
        if name == "the run's table":
            return self.scenario.table[1]
        return self.unnamed.next()


def _event_files(run: RunFolder) -> list[Path]:
    """Return the run's TensorBoard event files."""
    return [path for path in run.path.iterdir() if path.name.startswith(EVENT_PREFIX)]


def model_bytes(model: Any) -> bytes:
    """Return the bytes of the model's SB3 file, `model.zip`.

    If torch wrote straight to a full disk, its error would hide the cause.
    """
    file = io.BytesIO()
    model.save(file)
    return file.getvalue()


def save_checkpoint(run: RunFolder, model: Any, history: Any) -> None:
    """Replace the run's checkpoint atomically with the model and all its training state."""
    state = {
        "env": model.env,
        "history": history,
        "replay_buffer": getattr(model, "replay_buffer", None),
        "unsaved": {name: vars(model)[name] for name in _SET_UP_ANEW if name in vars(model)},
        "random": (random.getstate(), np.random.get_state(), torch.get_rng_state()),
        "events": {path.name: path.stat().st_size for path in _event_files(run)},
    }
    with atomic(run.checkpoint) as temporary:
        temporary.write_bytes(model_bytes(model))
        with zipfile.ZipFile(temporary, "a") as archive, archive.open(_ENTRY, "w") as entry:
            try:
                pickler = _Pickler(entry)
                pickler.scenario = model.env.get_attr("scenario", 0)[0]
                pickler.dump(state)
            except (TypeError, pickle.PicklingError) as error:
                users_code = model.marc.get("wrapper") or "the channel"
                raise InputError(
                    f"a checkpoint must pickle {users_code}, but: {cause(error)}"
                ) from error


def restore_checkpoint(
    run: RunFolder, scenario: Scenario, wrapper: Wrapper | None = None
) -> tuple[Any, Any]:
    """Load the SB3 model and its training history from the run's checkpoint, to resume.

    This also restores the global random generators, and cuts off what was logged after it.
    """
    try:
        state = _read_state(run.checkpoint, scenario, wrapper)
        model = open_model(run.checkpoint, env=state["env"], force_reset=False, seed=None)
    except InputError as error:
        raise InputError(f"{error}. Delete it to start the run anew") from error
    if state["replay_buffer"] is not None:
        model.replay_buffer = state["replay_buffer"]
    vars(model).update(state.get("unsaved", {}))
    python_state, numpy_state, torch_state = state["random"]
    random.setstate(python_state)
    np.random.set_state(numpy_state)
    torch.set_rng_state(torch_state)
    rewind_events(run, state["events"])
    return model, state["history"]


def _read_state(path: Path, scenario: Scenario, wrapper: Wrapper | None) -> dict[str, Any]:
    """Unpickle a checkpoint's environment, replay buffer and RNG state, upgrading old formats."""
    try:
        with zipfile.ZipFile(path) as archive:
            reader = _Unpickler(io.BytesIO(archive.read(_ENTRY)))
        reader.scenario = scenario
        reader.unnamed = legacy.UnnamedScenarios(scenario)
        state = reader.load()
        if wrapper is not None:
            legacy.wrapped_environment(state["env"])
            reader.unnamed.mend(state["env"], wrapper)
        return state
    except Exception as error:  # zipfile and pickle raise many kinds
        raise InputError(f"{path} is damaged, or cannot be read here: {cause(error)}") from error


def rewind_events(run: RunFolder, sizes: dict[str, int]) -> None:
    """Cut the run's TensorBoard files back to `sizes`, in bytes by file name, and delete others.

    A resumed run then logs no step of a curve twice.
    """
    for path in _event_files(run):
        if path.name not in sizes:
            path.unlink()
        elif path.stat().st_size > sizes[path.name]:
            with path.open("rb+") as file:
                file.truncate(sizes[path.name])
