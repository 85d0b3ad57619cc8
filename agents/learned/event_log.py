"""A run's TensorBoard file."""

import time
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import HParam, KVWriter
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

EVENT_PREFIX = "events.out.tfevents."


class EventLog(KVWriter):
    """Writes numbers, texts and hyperparameters at once, in the caller's thread.

    SB3's own writer leaves that to a thread of TensorBoard's. On a full disk the thread dies with
    a traceback, and the caller may wait for it for ever.
    """

    def __init__(self, folder: Path) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        self._path = folder / f"{EVENT_PREFIX}{time.time():.6f}"
        self._append([Event(wall_time=time.time(), file_version="brain.Event:2")])

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, tuple[str, ...]], step: int = 0
    ) -> None:
        summaries = []
        for tag, value in sorted(key_values.items()):
            if "tensorboard" in (key_excluded[tag] or ()):
                continue
            if isinstance(value, HParam):
                summaries += summary.hparams(dict(value.hparam_dict), dict(value.metric_dict))
            else:
                summaries.append(
                    (summary.text if isinstance(value, str) else summary.scalar)(tag, value)
                )
        self._append([Event(wall_time=time.time(), step=step, summary=each) for each in summaries])

    def close(self) -> None:
        """No file is held open."""

    def _append(self, events: list[Any]) -> None:
        with self._path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())
