"""Placements: a mean gain for every link, drawn for an episode, that the fading varies around."""

import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.links import MAX_RELAYS, MAX_USERS, link_names
from marc_env.channels.fading import Fading
from marc_env.channels.protocol import Channel, Draw
from marc_env.errors import real, whole
from marc_env.support import Array

MAX_TABLE_VALUES = 100_000_000
# A random gain passes this with a chance of 1e-12: the nearest link, and seven times the shadowing.
HIGHEST_RANDOM_DB = 40.0

# Points of the plane are complex numbers. The base station is at 0.
_USERS_CENTRE, _USERS_RADIUS = 1.0, 0.4
_RELAYS_CENTRE, _RELAYS_RADIUS = 0.5, 0.25
_DB_AT_UNIT_LENGTH, _SHORTEST = -18.0, 0.1
_EXPONENT, _SHADOWING_DB = 3, 4

_made: weakref.WeakValueDictionary[tuple[int, int], Array] = weakref.WeakValueDictionary()


def place_users(
    count: int,
    users: int = 3,
    relays: int = 1,
    exponent: float = _EXPONENT,
    shadowing_db: float = _SHADOWING_DB,
    seed: int = 0,
) -> NDArray[np.float64]:
    """A table for `placements`: the mean gains in dB of `count` random cells, (count, links).

    The base station is at (0, 0). Users are uniform in the disc of radius 0.4 around (1, 0), and
    relays in that of radius 0.25 around (0.5, 0). A link of length d has the gain
    −18 − 10·exponent·log10(max(d, 0.1)) dB, plus normal shadowing that is independent between
    links. With the defaults, that is the law of `placements="random"`.
    """
    users, relays = whole("users", users, 1, MAX_USERS), whole("relays", relays, 1, MAX_RELAYS)
    most = MAX_TABLE_VALUES // len(link_names(users, relays))
    count = whole("count", count, 1, most, f" (a table holds {MAX_TABLE_VALUES:,} values at most)")
    law = real("exponent", exponent, 0, 10), real("shadowing_db", shadowing_db, 0, 100)
    table = random_gains(np.random.default_rng(whole("seed", seed, 0)), count, users, relays, *law)
    _made[relays, id(table)] = table
    return table


def relays_placed_in(source: Any) -> int | None:
    """The relays of a table that `place_users` made, or of some of its rows; else None.

    Its width alone fits other cells too: 19 links are 4 users and 3 relays, or 9 and 1.
    """
    base = getattr(source, "base", None)
    return next((n for (n, _), table in _made.items() if table is source or table is base), None)


def random_gains(
    rng: np.random.Generator,
    count: int,
    users: int,
    relays: int,
    exponent: float = _EXPONENT,
    shadowing_db: float = _SHADOWING_DB,
) -> NDArray[np.float64]:
    """`place_users`, from a generator."""

    def in_disc(centre: float, radius: float, points: int) -> Array:
        area, turn = rng.random((2, count, points))
        return centre + radius * np.sqrt(area) * np.exp(2j * np.pi * turn)

    at_users = in_disc(_USERS_CENTRE, _USERS_RADIUS, users)
    at_relays = in_disc(_RELAYS_CENTRE, _RELAYS_RADIUS, relays)
    gains = _path_gains(at_users, at_relays, exponent)
    return gains + shadowing_db * rng.standard_normal(gains.shape)


def central_gains(users: int, relays: int) -> list[float]:
    """The gains, to a whole dB, with everyone at the centre of their disc and no shadowing."""
    at_users, at_relays = np.full((1, users), _USERS_CENTRE), np.full((1, relays), _RELAYS_CENTRE)
    return _path_gains(at_users, at_relays, _EXPONENT)[0].round().tolist()


def _path_gains(at_users: Array, at_relays: Array, exponent: float) -> Array:
    to_relays = (at_relays[:, :, None] - at_users[:, None]).reshape(len(at_users), -1)
    lengths = np.abs(np.hstack([to_relays, at_users, at_relays]))
    return _DB_AT_UNIT_LENGTH - 10 * exponent * np.log10(lengths.clip(min=_SHORTEST))


def draw_placed(
    model: Channel, rng: np.random.Generator, mean_snr: Array, slots: int, state: Any
) -> Draw:
    """`model.draw`, for episodes that each have their own row of `mean_snr`.

    A user's model takes one row, and need not be proportional to it. So it is called for each.
    """
    if isinstance(model, Fading):
        return model.draw(rng, mean_snr, slots, len(mean_snr), state)
    rows, row_of = np.unique(mean_snr, axis=0, return_inverse=True)
    snr, seen = np.empty((2, slots, *mean_snr.shape))
    states, estimated = list(state or [None] * len(rows)), False
    for index, row in enumerate(rows):
        episodes = np.flatnonzero(row_of == index)
        true, estimate, states[index] = model.draw(rng, row, slots, len(episodes), states[index])
        snr[:, episodes], seen[:, episodes] = true, true if estimate is None else estimate
        estimated |= estimate is not None
    return snr, seen if estimated else None, states
