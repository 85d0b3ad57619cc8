"""The writer of a run's TensorBoard event file."""

import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

EVENT_PREFIX = "events.out.tfevents."


class EventLog:
    """Writes TensorBoard events at once, in the caller's thread.

    SB3's own writer leaves that to a thread of TensorBoard's. On a full disk the thread dies with
    a traceback, and the caller may wait for it for ever.
    """

    def __init__(self, folder: Path) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        self._path = folder / f"{EVENT_PREFIX}{time.time():.6f}"
        self._append([Event(wall_time=time.time(), file_version="brain.Event:2")])

    def add_scalars(self, scalars: dict[str, float], step: int) -> None:
        """Append numbers, by their tags, as events at `step`."""
        self.add_summaries([summary.scalar(*item) for item in sorted(scalars.items())], step)

    def add_texts(self, texts: dict[str, str]) -> None:
        """Append texts in Markdown, by their tags."""
        self.add_summaries([summary.text(*item) for item in texts.items()])

    def add_summaries(self, summaries: list[Any], step: int = 0) -> None:
        """Append TensorBoard's `Summary` messages as events at `step`."""
        self._append([Event(wall_time=time.time(), step=step, summary=item) for item in summaries])

    def _append(self, events: list[Any]) -> None:
        """Open the event file, append the events, and close it."""
        with self._path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())
