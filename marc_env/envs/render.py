"""One slot as a picture: the cell, its links, who sends, the queues and the running throughput."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from marc_env.cell.actions import DIRECT, FORWARD, STORE, Action
from marc_env.cell.layout import Layout, capacity
from marc_env.rules.objective import priced_reward
from marc_env.rules.reception import usable
from marc_env.scenario import Scenario
from marc_env.support import Array

# The size in pixels for the paper's cell. Users' queues make it wider, and more relays taller.
WIDTH = 560
HEIGHT = 352
MODE_NAMES = {DIRECT: "A1 direct", STORE: "A2 store", FORWARD: "A3 forward"}
MODE_COLOURS = {DIRECT: "#0072b2", STORE: "#e69f00", FORWARD: "#009e73"}

_INK = "#1f2933"
_FAINT = "#616e7c"
_IDLE = "#d9dee3"  # a link that is not in use
_WASTED = "#c0392b"  # an action that is not eligible
_UP = "#9aa5b1"  # a link that could carry a packet
_ZOOM = 2  # drawn larger and scaled down, which smooths the lines
_URGENT = np.array([192, 57, 43])  # bits that are about to expire
_NEWEST = np.array([86, 180, 233])  # the newest bits
_GAUGE_WIDTH = 130
_RELAY_HEIGHT = 60
_USERS_HEIGHT = 230  # of the column that the users share

Point = tuple[float, float]


class PlayedSlot(NamedTuple):
    """The data that `draw` renders: the last slot's observed SNRs, action, queues and reward."""

    slot: int  # how many slots have been played
    queues: Array  # (queues, depth): the bits that the slot left, with the next slot's arrivals
    delivered: float  # bits, in the episode so far
    snr: Array  # (links,): the observed linear SNRs
    action: Action | None  # None before the first step
    eligible: bool
    reward: float  # the bits that the slot delivered, before any prices


class _Positions(NamedTuple):
    """The size of the picture, and the centre of each node in it, in pixels."""

    width: int
    height: int
    users: list[Point]
    relays: list[Point]
    base: Point


@functools.cache
def _font(size: float) -> Any:
    """Return Pillow's default font at `size` pixels of the finished picture."""
    return ImageFont.load_default(size * _ZOOM)


def _zoomed(coordinates: tuple[float, ...]) -> list[float]:
    """Convert coordinates of the finished picture to those of the larger canvas."""
    return [coordinate * _ZOOM for coordinate in coordinates]


class _Canvas:
    """A white image to draw on, supersampled by `_ZOOM`. Coordinates are in final pixels."""

    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), "white")
        self._pen = ImageDraw.Draw(self.image)

    def line(self, start: Point, end: Point, colour: str, width: float) -> None:
        """Draw a solid line."""
        self._pen.line(_zoomed((*start, *end)), colour, max(1, round(width * _ZOOM)))

    def dotted(self, start: Point, end: Point, colour: str) -> None:
        """Draw a thin dotted line."""
        points = np.linspace(start, end, round(math.dist(start, end) / 3))
        for dot, stop in zip(points[::3], points[1::3], strict=False):
            self.line(tuple(dot), tuple(stop), colour, 1)

    def box(self, corners: tuple[float, ...], fill: Any, outline: str | None = None) -> None:
        """Draw a rectangle, whose `corners` are (left, top, right, bottom)."""
        self._pen.rectangle(_zoomed(corners), fill, outline, _ZOOM)

    def text(self, at: Point, words: str, size: float, colour: str, anchor: str) -> None:
        """Write `words` at a point, aligned by Pillow's two-letter `anchor`."""
        self._pen.text((at[0] * _ZOOM, at[1] * _ZOOM), words, colour, _font(size), anchor)

    def node(self, at: Point, radius: float, label: str, colour: str | None) -> None:
        """Draw a circle, filled if it has a `colour`, and labelled if it is large enough."""
        x, y = at
        corners = (x - radius, y - radius, x + radius, y + radius)
        self._pen.ellipse(_zoomed(corners), colour or "white", colour or _FAINT, _ZOOM)
        if radius >= 9:
            self.text(at, label, min(13, radius * 0.85), "white" if colour else _INK, "mm")


def draw(scenario: Scenario, shot: PlayedSlot) -> NDArray[np.uint8]:
    """Render one slot's nodes, links, action and queues as an RGB array (height, width, 3)."""
    positions = _positions(scenario)
    canvas = _Canvas(positions.width, positions.height)
    action = shot.action or Action(0, ())
    colour = MODE_COLOURS.get(action.mode, _INK) if shot.eligible else _WASTED
    rates, full_rate = _link_rates(scenario, shot.snr)
    _draw_links(canvas, scenario, positions, action, colour, rates, full_rate)
    _draw_users(canvas, scenario, positions, action, colour, shot.queues, full_rate)
    _draw_relays(canvas, scenario, positions, action, colour, shot.queues, full_rate)
    canvas.node(positions.base, 28, "Base", None)
    _draw_captions(canvas, scenario, positions, action, colour, shot)
    if scenario.deadline:
        _draw_legend(canvas, scenario.layout.depth, positions.height - 14)
    return np.array(canvas.image.reduce(_ZOOM))


def _positions(scenario: Scenario) -> _Positions:
    """Lay the picture out: users on the left, relays in the middle, the base station right."""
    margin = _GAUGE_WIDTH - 20 if scenario.traffic else 0  # for the users' queues
    drop = _RELAY_HEIGHT * (scenario.relays - 1)  # the direct links pass below all the relays
    legend_height = 16 if scenario.deadline else 0
    spacing = _USERS_HEIGHT / scenario.users
    user_ys = [drop + 92 + spacing * (user + 0.5) for user in range(scenario.users)]
    relay_ys = [96.0 + _RELAY_HEIGHT * relay for relay in range(scenario.relays)]
    return _Positions(
        width=WIDTH + margin,
        height=HEIGHT + drop + legend_height,
        users=[(margin + 56.0, y) for y in user_ys],
        relays=[(margin + 290.0, y) for y in relay_ys],
        base=(margin + 490.0, drop + 230.0),
    )


def _link_rates(scenario: Scenario, snr: Array) -> tuple[Array, float]:
    """Return each link's rate, and the rate that is drawn at the full line width.

    With fixed rates, a link that is down has the rate 0, and a missing link NaN.
    """
    rates = capacity(usable(scenario, np.asarray(snr, np.float64)))
    if scenario.rates is not None:
        return np.where(scenario.mean_snr > 0, rates, np.nan), 2.5 * scenario.rates[-1]
    high_rate = float(capacity(4 * scenario.mean_snr).max())
    return rates, max(high_rate, float(rates.max()), 1e-300)


def _draw_links(
    canvas: _Canvas,
    scenario: Scenario,
    positions: _Positions,
    action: Action,
    colour: str,
    rates: Array,
    full_rate: float,
) -> None:
    """Draw each link as wide as its rate, with the action's links on top and in `colour`.

    With fixed rates, a link that is down is dotted. A missing link is not drawn.
    """
    to_relay, to_base, backhaul = scenario.layout.split(rates)
    lines = []  # each is (active, start, end, rate)
    for user, at_user in enumerate(positions.users):
        lines.append((user in action.users, at_user, positions.base, to_base[user]))
    for relay, at_relay in enumerate(positions.relays):
        forwards = relay == action.relay and action.mode == FORWARD
        stores = relay == action.relay and action.mode == STORE
        lines.append((forwards, at_relay, positions.base, backhaul[relay]))
        for user, at_user in enumerate(positions.users):
            active = stores and user in action.users
            lines.append((active, at_user, at_relay, to_relay[relay, user]))
    idle_colour = _IDLE if scenario.rates is None else _UP
    for active, start, end, rate in sorted(lines, key=lambda line: line[0]):
        line_colour = colour if active else idle_colour
        if rate > 0:
            canvas.line(start, end, line_colour, 0.5 + 9 * rate / full_rate)
        elif rate == 0 and scenario.rates is not None:
            canvas.dotted(start, end, line_colour)


def _draw_users(
    canvas: _Canvas,
    scenario: Scenario,
    positions: _Positions,
    action: Action,
    colour: str,
    queues: Array,
    full_rate: float,
) -> None:
    """Draw each user, in `colour` if it sends, and a gauge of its queue if it has one."""
    spacing = _USERS_HEIGHT / scenario.users
    radius = min(17, 0.45 * spacing)
    half_height = min(9, 0.4 * spacing)
    labelled = spacing >= 36
    for user, (x, y) in enumerate(positions.users):
        canvas.node((x, y), radius, f"U{user + 1}", colour if user in action.users else None)
        if scenario.traffic:
            box = (16.0, y - half_height, x - 26, y + half_height)
            _draw_queue(canvas, box, queues[user], math.inf, full_rate, scenario.layout, labelled)


def _draw_relays(
    canvas: _Canvas,
    scenario: Scenario,
    positions: _Positions,
    action: Action,
    colour: str,
    queues: Array,
    full_rate: float,
) -> None:
    """Draw each relay, in `colour` if it forwards, and a gauge of its buffer."""
    layout = scenario.layout
    for relay, (x, y) in enumerate(positions.relays):
        name = "Relay" if scenario.relays == 1 else f"R{relay + 1}"
        forwards = relay == action.relay and action.mode == FORWARD
        canvas.node((x, y), 25, name, colour if forwards else None)
        box = (x + 120, y - 18, x + 120 + _GAUGE_WIDTH, y)
        buffer = queues[layout.queued_users + relay]
        _draw_queue(canvas, box, buffer, scenario.buffer_limit, full_rate, layout, labelled=True)


def _draw_captions(
    canvas: _Canvas,
    scenario: Scenario,
    positions: _Positions,
    action: Action,
    colour: str,
    shot: PlayedSlot,
) -> None:
    """Write the mode, the slot's reward, the throughput so far, and what the lines mean."""
    right = positions.width - 16
    if not shot.eligible:
        title = "A2 not eligible: slot wasted"
    elif action == (DIRECT, ()):
        title = "Idle"
    else:
        title = MODE_NAMES.get(action.mode, "Ready")
    canvas.text((16, 22), title, 17, colour, "lm")
    canvas.text((16, 44), _reward_caption(scenario, shot), 12, _FAINT, "lm")
    throughput = shot.delivered / max(shot.slot, 1)
    canvas.text((right, 22), f"throughput {throughput:.3f} bits/slot", 14, _INK, "rm")
    if scenario.rates:
        note = "solid: the link is up; dotted: down"
    else:
        note = "line width: the link's capacity"
    if scenario.noisy:
        note += ", as estimated"
    canvas.text((right, positions.height - 14), note, 11, _FAINT, "rm")


def _reward_caption(scenario: Scenario, shot: PlayedSlot) -> str:
    """Return a caption with the slot's delivered bits, and its reward if delay or energy costs."""
    words = f"slot {shot.slot:,}: {shot.reward:.2f} bits delivered"
    if shot.action is None or not scenario.objective.priced:
        return words
    left = shot.queues[:, :-1] if scenario.deadline else shot.queues  # without the new arrivals
    radios = scenario.actions.radios[scenario.actions.index(shot.action)]
    reward = priced_reward(scenario.objective, shot.reward, left.sum(), radios)
    return f"{words}, reward {reward:.2f}"


def _urgency_colours(depth: int) -> list[tuple[int, ...]]:
    """Return an RGB colour for each number of slots left to a deadline: red (urgent) to blue."""
    shares = np.sqrt(np.linspace(0, 1, depth))[:, None]
    return [tuple(row) for row in (_URGENT + shares * (_NEWEST - _URGENT)).astype(int).tolist()]


def _draw_queue(
    canvas: _Canvas,
    box: tuple[float, ...],
    buckets: Array,
    size: float,
    rate: float,
    layout: Layout,
    labelled: bool,
) -> None:
    """Draw a queue as a gauge in `box`, with its bits coloured by time left to their deadline.

    The gauge is full at `size` bits. That of an unlimited queue is half full when it holds a few
    slots' worth of `rate`.
    """
    left, top, right, bottom = box
    backlog = float(buckets.sum())
    if math.isinf(size):
        half_full = rate * min(10, (layout.deadline or math.inf) / 5)
        full = backlog + half_full
    else:
        full = size or 1
    edges = left + (right - left) * np.concatenate([[0], buckets.cumsum()]) / full
    colours = _urgency_colours(layout.depth) if layout.deadline else [MODE_COLOURS[STORE]]
    canvas.box(box, "white")
    for k in np.flatnonzero(buckets):
        canvas.box((edges[k], top, edges[k + 1], bottom), colours[k])
    canvas.box(box, None, _FAINT)
    if labelled:
        limit = "bits" if math.isinf(size) else f"of {size:g} bits"
        canvas.text((left, top - 8), f"holds {backlog:.1f} {limit}", 11, _INK, "lm")


def _draw_legend(canvas: _Canvas, depth: int, y: float) -> None:
    """Draw the legend that maps queue colours to the slots left before the deadline."""
    canvas.text((16, y), "slots left: 1", 11, _FAINT, "lm")
    for k, colour in enumerate(_urgency_colours(depth)):
        canvas.box((84 + 96 * k / depth, y - 5, 84 + 96 * (k + 1) / depth, y + 5), colour)
    canvas.text((186, y), str(depth), 11, _FAINT, "lm")
