"""Reading and checking a `model.zip`. Its metadata is read as JSON: nothing is unpickled."""

import io
import json
import textwrap
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agents import legacy
from agents.learned.settings import HYPERPARAMETERS, NETWORK_SIZES, TrainSettings
from marc_env import InputError, LimitError
from marc_env.errors import whole
from marc_env.support.text import read_bytes

MAX_ENTRY_BYTES = 2**30
_MAX_ARCHIVE_BYTES = 2**33  # a checkpoint also holds the environments and a replay buffer


@dataclass(frozen=True)
class ModelFile:
    """The bytes and the checked metadata of a model file that `train` wrote.

    Attributes:
        name: the file's name, for messages.
        content: the file's bytes.
        marc: the learner's name, the horizon of its time feature or None, and its scenario's
            description. Under a wrapper also the wrapper's name, and if that changed the
            observations, their shape and the statistics of Gymnasium's NormalizeObservation.
            It may also have "code", the hashes of a user's classes; "imitation", if it cloned a
            baseline; and for a user's learner, its "space" and any "normalisation".
        settings: the training settings, as `TrainSettings.resolved` gives them.
        steps: how many steps the model has trained for.
    """

    name: str
    content: bytes
    marc: dict[str, Any]
    settings: dict[str, Any]
    steps: int

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        """Read a model file, or raise `InputError` if it is damaged or not written by `train`."""
        return cls.parse(read_bytes(path, "model"), str(path))

    @classmethod
    def parse(cls, content: bytes, name: str) -> "ModelFile":
        """Parse a model file's bytes, or raise `InputError` if damaged or not from `train`."""
        try:
            _check_archive(content)
            data = json.loads(read_entry(content, "data", name))
            if "marc" in data or "policy_class" not in data:
                marc = data["marc"]
                if marc["horizon"] is not None:
                    whole("horizon", marc["horizon"], 1)
                marc["scenario"] = dict(marc["scenario"])
                steps = whole("num_timesteps", data["num_timesteps"], 0)
                return cls(name, content, marc, _settings(data), steps)
        except Exception as error:  # zipfile and its decompressors raise many kinds
            raise InputError(
                f"{name} is damaged, or is not a model file: {cause(error)}"
            ) from error
        raise InputError(
            f"{name} is a Stable-Baselines3 model that marc train did not write, and opening it "
            "would run its code. If you trust it, load it with its own class and score it with "
            "agents.evaluate(PPO.load(file), scenario), or return it from a function of yours "
            "and pass --agent module:function"
        )


def cause(error: Exception) -> str:
    """Return an exception's message as one line of at most 300 characters, or else its type."""
    return textwrap.shorten(str(error), 300, placeholder=" …") or type(error).__name__


def _check_archive(content: bytes) -> None:
    """Raise an error if a zip archive unpacks too large, or has a corrupt header or checksum."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_ARCHIVE_BYTES:
            raise LimitError(f"it unpacks to more than the limit of {_MAX_ARCHIVE_BYTES >> 30} GiB")
        corrupt_entry = archive.testzip()
        if corrupt_entry is not None:
            raise zipfile.BadZipFile(f"its entry {corrupt_entry!r} is corrupt")


def read_entry(content: bytes, entry: str, name: str) -> bytes:
    """Return the file `entry` from the zip archive `content`, which messages call `name`."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if archive.getinfo(entry).file_size > MAX_ENTRY_BYTES:
            raise LimitError(f"{entry} in {name} is above the limit of {MAX_ENTRY_BYTES >> 20} MiB")
        return archive.read(entry)


def _settings(data: dict[str, Any]) -> dict[str, Any]:
    """Return the training settings, with defaults filled in, from a saved SB3 model's `data`."""
    marc = data["marc"]
    hyperparameters = legacy.hyperparameters(data, (*HYPERPARAMETERS, *NETWORK_SIZES))
    has_clock = marc["horizon"] is not None
    stored = {
        "algo": marc["algo"],
        "envs": data["n_envs"],
        "clock": has_clock,
        "hyperparameters": hyperparameters,
    }
    return TrainSettings.recorded(stored).resolved()
