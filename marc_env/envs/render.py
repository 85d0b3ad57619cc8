"""One slot as a picture: the cell, its links, who sends, the queues and the running throughput."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from marc_env.cell.actions import DIRECT, FORWARD, STORE, Action
from marc_env.cell.layout import Layout, capacity
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array

WIDTH, HEIGHT = 560, 352  # of the paper's cell; queues make it wider, and relays taller
MODE_NAMES = {DIRECT: "A1 direct", STORE: "A2 store", FORWARD: "A3 forward"}
MODE_COLOURS = {DIRECT: "#0072b2", STORE: "#e69f00", FORWARD: "#009e73"}

_INK, _FAINT, _IDLE, _WASTED = "#1f2933", "#616e7c", "#d9dee3", "#c0392b"
_UP = "#9aa5b1"  # a link that could carry a packet
_ZOOM = 2  # drawn larger and scaled down, which smooths the lines
_URGENT, _PATIENT = np.array([192, 57, 43]), np.array([86, 180, 233])
_GAUGE_WIDTH, _RELAY_HEIGHT = 130, 60

Point = tuple[float, float]


class Snapshot(NamedTuple):
    """The slot just played, as the agent saw it. `action` is None before the first.

    `queues` (places, depth) is what the slot left, with the next slot's arrivals.
    """

    slot: int
    queues: Array
    delivered: float
    snr: Array
    action: Action | None
    eligible: bool
    reward: float


@functools.cache
def _font(size: float) -> Any:
    return ImageFont.load_default(size * _ZOOM)


class _Canvas:
    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), "white")
        self._pen = ImageDraw.Draw(self.image)

    def line(self, start: Point, end: Point, colour: str, width: float) -> None:
        self._pen.line([v * _ZOOM for v in (*start, *end)], colour, max(1, round(width * _ZOOM)))

    def dotted(self, start: Point, end: Point, colour: str) -> None:
        points = np.linspace(start, end, round(math.dist(start, end) / 3))
        for dot, stop in zip(points[::3], points[1::3], strict=False):
            self.line(tuple(dot), tuple(stop), colour, 1)

    def box(self, corners: tuple[float, ...], fill: Any, outline: str | None = None) -> None:
        self._pen.rectangle([v * _ZOOM for v in corners], fill, outline, _ZOOM)

    def text(self, at: Point, words: str, size: float, colour: str, anchor: str) -> None:
        self._pen.text((at[0] * _ZOOM, at[1] * _ZOOM), words, colour, _font(size), anchor)

    def node(self, at: Point, radius: float, label: str, colour: str | None) -> None:
        corners = (at[0] - radius, at[1] - radius, at[0] + radius, at[1] + radius)
        self._pen.ellipse([v * _ZOOM for v in corners], colour or "white", colour or _FAINT, _ZOOM)
        if radius >= 9:
            self.text(at, label, min(13, radius * 0.85), "white" if colour else _INK, "mm")


def draw(scenario: Scenario, shot: Snapshot) -> NDArray[np.uint8]:
    """The picture, as an RGB array. Its size depends on the scenario alone."""
    layout, users, relays = scenario.layout, scenario.users, scenario.relays
    margin = (_GAUGE_WIDTH - 20) * layout.traffic  # for the users' queues
    width = WIDTH + margin
    drop = _RELAY_HEIGHT * (relays - 1)  # the direct links pass below all the relays
    height = HEIGHT + drop + 16 * bool(layout.deadline)
    canvas, action = _Canvas(width, height), shot.action or Action(0, ())
    mode, senders = action
    colour = MODE_COLOURS.get(mode, _INK) if shot.eligible else _WASTED
    spacing = 230 / users
    at_user = [(margin + 56.0, drop + 92 + spacing * (user + 0.5)) for user in range(users)]
    at_relay = [(margin + 290.0, 96.0 + _RELAY_HEIGHT * relay) for relay in range(relays)]
    at_base = (margin + 490.0, drop + 230.0)

    rates = capacity(usable(scenario, np.asarray(shot.snr, np.float64)))
    full = max(float(capacity(4 * scenario.mean_snr).max()), float(rates.max()), 1e-300)
    if scenario.rates is not None:  # a missing link is not drawn, and one that is down is dotted
        full, rates = 2.5 * scenario.rates[-1], np.where(scenario.mean_snr > 0, rates, np.nan)
    to_relay, to_base, backhaul = layout.split(rates)
    lines = [(user in senders, at, at_base, to_base[user]) for user, at in enumerate(at_user)]
    for relay, there in enumerate(at_relay):
        acts = relay == action.relay
        lines.append((acts and mode == FORWARD, there, at_base, backhaul[relay]))
        for user, at in enumerate(at_user):
            active = acts and mode == STORE and user in senders
            lines.append((active, at, there, to_relay[relay, user]))
    idle = _IDLE if scenario.rates is None else _UP
    for active, start, end, rate in sorted(lines, key=lambda line: line[0]):
        if rate > 0:
            canvas.line(start, end, colour if active else idle, 0.5 + 9 * rate / full)
        elif rate == 0 and scenario.rates is not None:
            canvas.dotted(start, end, colour if active else _UP)

    for user, (x, y) in enumerate(at_user):
        radius = min(17, 0.45 * spacing)
        canvas.node((x, y), radius, f"U{user + 1}", colour if user in senders else None)
        if layout.traffic:
            box = (16.0, y - min(9, 0.4 * spacing), x - 26, y + min(9, 0.4 * spacing))
            _draw_queue(canvas, box, shot.queues[user], math.inf, full, layout, spacing >= 36)
    for relay, (x, y) in enumerate(at_relay):
        name = "Relay" if relays == 1 else f"R{relay + 1}"
        canvas.node((x, y), 25, name, colour if (mode, action.relay) == (FORWARD, relay) else None)
        box = (x + 120, y - 18, x + 120 + _GAUGE_WIDTH, y)
        held = shot.queues[layout.queued_users + relay]
        _draw_queue(canvas, box, held, scenario.buffer_limit, full, layout, True)
    canvas.node(at_base, 28, "Base", None)

    title = MODE_NAMES.get(mode, "Ready") if shot.eligible else "A2 not eligible: slot wasted"
    canvas.text((16, 22), title, 17, colour, "lm")
    canvas.text((16, 44), f"slot {shot.slot:,}: {shot.reward:.2f} bits delivered", 12, _FAINT, "lm")
    throughput = shot.delivered / max(shot.slot, 1)
    canvas.text((width - 16, 22), f"throughput {throughput:.3f} bits/slot", 14, _INK, "rm")
    note = (
        "solid: the link is up; dotted: down"
        if scenario.rates
        else "line width: the link's capacity"
    )
    if scenario.noisy:
        note += ", as estimated"
    canvas.text((width - 16, height - 14), note, 11, _FAINT, "rm")
    if layout.deadline:
        _draw_legend(canvas, layout.depth, height - 14)
    return np.array(canvas.image.reduce(_ZOOM))


def _urgency_colours(depth: int) -> list[tuple[int, ...]]:
    """From red, for the bits that must go in the next slot, to blue."""
    shares = np.sqrt(np.linspace(0, 1, depth))[:, None]
    return [tuple(row) for row in (_URGENT + shares * (_PATIENT - _URGENT)).astype(int).tolist()]


def _draw_queue(
    canvas: _Canvas,
    box: tuple[float, ...],
    entries: Array,
    size: float,
    rate: float,
    layout: Layout,
    labelled: bool,
) -> None:
    """A gauge with a band for each entry. An endless one is half full at some slots of `rate`."""
    left, top, right, bottom = box
    backlog, half = float(entries.sum()), rate * min(10, (layout.deadline or math.inf) / 5)
    full = backlog + half if math.isinf(size) else size or 1
    edges = left + (right - left) * np.concatenate([[0], entries.cumsum()]) / full
    colours = _urgency_colours(layout.depth) if layout.deadline else [MODE_COLOURS[STORE]]
    canvas.box(box, "white")
    for k in np.flatnonzero(entries):
        canvas.box((edges[k], top, edges[k + 1], bottom), colours[k])
    canvas.box(box, None, _FAINT)
    if labelled:
        limit = "bits" if math.isinf(size) else f"of {size:g} bits"
        canvas.text((left, top - 8), f"holds {backlog:.1f} {limit}", 11, _INK, "lm")


def _draw_legend(canvas: _Canvas, depth: int, y: float) -> None:
    canvas.text((16, y), "slots left: 1", 11, _FAINT, "lm")
    for k, colour in enumerate(_urgency_colours(depth)):
        canvas.box((84 + 96 * k / depth, y - 5, 84 + 96 * (k + 1) / depth, y + 5), colour)
    canvas.text((186, y), str(depth), 11, _FAINT, "lm")
