"""What a `model.zip` says of itself. It is read as JSON: nothing in it is unpickled."""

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
    """A model of ours, unopened.

    Attributes:
        name: of the file, for messages.
        content: its bytes.
        marc: the learner's name, the horizon of its clock or None, and its scenario's description.
            Under a wrapper also its name, and if it changed the observations, their shape and the
            statistics of Gymnasium's NormalizeObservation.
        settings: as `TrainSettings.resolved` gives them.
        steps: how many it has trained for.
    """

    name: str
    content: bytes
    marc: dict[str, Any]
    settings: dict[str, Any]
    steps: int

    @classmethod
    def read(cls, path: Path) -> "ModelFile":
        """Check a model file."""
        return cls.parse(read_bytes(path, "model"), str(path))

    @classmethod
    def parse(cls, content: bytes, name: str) -> "ModelFile":
        """Check the bytes of a model file."""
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
    """A library's error in one line of readable length."""
    return textwrap.shorten(str(error), 300, placeholder=" …") or type(error).__name__


def _check_archive(content: bytes) -> None:
    """Test each entry's header and checksum."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_ARCHIVE_BYTES:
            raise LimitError(f"it unpacks to more than the limit of {_MAX_ARCHIVE_BYTES >> 30} GiB")
        if (entry := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"its entry {entry!r} is corrupt")


def read_entry(content: bytes, entry: str, name: str) -> bytes:
    """One file of the archive."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if archive.getinfo(entry).file_size > MAX_ENTRY_BYTES:
            raise LimitError(f"{entry} in {name} is above the limit of {MAX_ENTRY_BYTES >> 20} MiB")
        return archive.read(entry)


def _settings(data: dict[str, Any]) -> dict[str, Any]:
    marc, given = data["marc"], legacy.hyperparameters(data, (*HYPERPARAMETERS, *NETWORK_SIZES))
    clock = marc["horizon"] is not None
    stored = {
        "algo": marc["algo"],
        "envs": data["n_envs"],
        "clock": clock,
        "hyperparameters": given,
    }
    return TrainSettings.recorded(stored).resolved()
