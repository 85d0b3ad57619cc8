"""One slot as a picture: the cell, its links, who sends, the buffer and the running throughput."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from marc_env.actions import DIRECT, FORWARD, STORE, Action
from marc_env.rates import capacity
from marc_env.scenario import Scenario

WIDTH, HEIGHT = 560, 352
MODE_NAMES = {DIRECT: "A1 direct", STORE: "A2 store", FORWARD: "A3 forward"}
MODE_COLOURS = {DIRECT: "#0072b2", STORE: "#e69f00", FORWARD: "#009e73"}

_INK, _FAINT, _IDLE, _WASTED = "#1f2933", "#616e7c", "#d9dee3", "#c0392b"
_ZOOM = 2  # drawn larger and scaled down, which smooths the lines
_RELAY, _BASE = (290.0, 96.0), (490.0, 230.0)

Point = tuple[float, float]


class Snapshot(NamedTuple):
    """The slot just played, as the agent saw it. `action` is None before the first."""

    slot: int
    queues: NDArray[Any]
    delivered: float
    snr: NDArray[Any]
    action: Action | None
    eligible: bool
    reward: float


@functools.cache
def _font(size: float) -> Any:
    return ImageFont.load_default(size * _ZOOM)


class _Canvas:
    def __init__(self) -> None:
        self.image = Image.new("RGB", (WIDTH * _ZOOM, HEIGHT * _ZOOM), "white")
        self._pen = ImageDraw.Draw(self.image)

    def line(self, start: Point, end: Point, colour: str, width: float) -> None:
        self._pen.line([v * _ZOOM for v in (*start, *end)], colour, max(1, round(width * _ZOOM)))

    def box(self, corners: tuple[float, ...], fill: str | None, outline: str | None = None) -> None:
        self._pen.rectangle([v * _ZOOM for v in corners], fill, outline, _ZOOM)

    def text(self, at: Point, words: str, size: float, colour: str, anchor: str) -> None:
        self._pen.text((at[0] * _ZOOM, at[1] * _ZOOM), words, colour, _font(size), anchor)

    def node(self, at: Point, radius: float, label: str, colour: str | None) -> None:
        corners = (at[0] - radius, at[1] - radius, at[0] + radius, at[1] + radius)
        self._pen.ellipse([v * _ZOOM for v in corners], colour or "white", colour or _FAINT, _ZOOM)
        if radius >= 9:
            self.text(at, label, min(13, radius * 0.85), "white" if colour else _INK, "mm")


def draw(scenario: Scenario, shot: Snapshot) -> NDArray[np.uint8]:
    """The picture, as an RGB array of shape (HEIGHT, WIDTH, 3)."""
    canvas, users = _Canvas(), scenario.users
    mode, senders = shot.action or (0, ())
    colour = MODE_COLOURS.get(mode, _INK) if shot.eligible else _WASTED
    spacing = 230 / users
    places = [(56.0, 92 + spacing * (user + 0.5)) for user in range(users)]

    ends = [(at, to) for to in (_RELAY, _BASE) for at in places] + [(_RELAY, _BASE)]
    active = [users + user for user in senders]
    active += list(senders) if mode == STORE else [2 * users] if mode == FORWARD else []
    rates = capacity(np.asarray(shot.snr, np.float64))
    full_width = max(float(capacity(4 * scenario.mean_snr).max()), float(rates.max()), 1e-300)
    for link in sorted(range(scenario.links), key=lambda link: link in active):
        if rates[link] > 0:
            width = 0.5 + 9 * rates[link] / full_width
            canvas.line(*ends[link], colour if link in active else _IDLE, width)

    for user, at in enumerate(places):
        canvas.node(
            at, min(17, 0.45 * spacing), f"U{user + 1}", colour if user in senders else None
        )
    canvas.node(_RELAY, 25, "Relay", colour if mode == FORWARD else None)
    canvas.node(_BASE, 28, "Base", None)
    _draw_buffer(canvas, scenario, float(shot.queues.sum()), 10 * full_width)

    title = MODE_NAMES.get(mode, "Ready") if shot.eligible else "A2 not eligible: slot wasted"
    canvas.text((16, 22), title, 17, colour, "lm")
    canvas.text((16, 44), f"slot {shot.slot:,}: {shot.reward:.2f} bits delivered", 12, _FAINT, "lm")
    throughput = shot.delivered / max(shot.slot, 1)
    canvas.text((WIDTH - 16, 22), f"throughput {throughput:.3f} bits/slot", 14, _INK, "rm")
    note = "line width: the link's capacity" + (", as estimated" if scenario.noisy else "")
    canvas.text((WIDTH - 16, HEIGHT - 14), note, 11, _FAINT, "rm")
    return np.array(canvas.image.reduce(_ZOOM))


def _draw_buffer(canvas: _Canvas, scenario: Scenario, backlog: float, scale: float) -> None:
    """A gauge beside the relay. That of an endless buffer is half full at `scale` bits."""
    size = scenario.buffer_limit
    level = backlog / (backlog + scale) if math.isinf(size) else backlog / (size or 1)
    left, top, right, bottom = 380, 78, 540, 96
    if level > 0:
        canvas.box((left, top, left + level * (right - left), bottom), MODE_COLOURS[STORE])
    canvas.box((left, top, right, bottom), None, _FAINT)
    limit = "bits, no limit" if math.isinf(size) else f"of {size:g} bits"
    canvas.text((left, top - 11), f"buffer {backlog:.1f} {limit}", 12, _INK, "lm")
