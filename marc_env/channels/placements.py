"""Placements: each link's mean gain in an episode, from path loss and shadowing."""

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
# A random gain exceeds this with a probability of 1e-12: it takes the shortest link, and seven
# standard deviations of shadowing.
HIGHEST_RANDOM_DB = 40.0

# Points of the plane are complex numbers. The base station is at 0.
_USERS_CENTRE = 1.0
_USERS_RADIUS = 0.4
_RELAYS_CENTRE = 0.5
_RELAYS_RADIUS = 0.25
_DB_AT_UNIT_LENGTH = -18.0
_SHORTEST_LINK = 0.1
_EXPONENT = 3
_SHADOWING_DB = 4

# The live arrays that `place_users` has returned, by (relays, id(array)).
_placed_arrays: weakref.WeakValueDictionary[tuple[int, int], Array] = weakref.WeakValueDictionary()


def place_users(
    count: int,
    users: int = 3,
    relays: int = 1,
    exponent: float = _EXPONENT,
    shadowing_db: float = _SHADOWING_DB,
    seed: int = 0,
) -> NDArray[np.float64]:
    """Place users and relays at random, and return the links' mean gains for `placements=`.

    The base station is at (0, 0). Users are uniform in the disc of radius 0.4 around (1, 0), and
    relays in that of radius 0.25 around (0.5, 0). A link of length d has the gain
    −18 − 10·exponent·log10(max(d, 0.1)) dB, plus normal shadowing that is independent between
    links. With the defaults, that is the distribution of `placements="random"`.

    Args:
        count: The number of placements (sets of node positions) to draw.
        users: The number of users in each placement.
        relays: The number of relays in each placement.
        exponent: The path-loss exponent.
        shadowing_db: The standard deviation of the shadowing, in dB.
        seed: The seed of the positions and the shadowing.

    Returns:
        The mean gains in dB, with a row for each placement, (count, links).

    Examples:
        >>> from marc_env import Scenario, place_users
        >>> gains_db = place_users(100, users=2)
        >>> gains_db.shape
        (100, 5)
        >>> Scenario(placements=gains_db).layout.link_names
        ['U1R', 'U2R', 'U1B', 'U2B', 'RB']
    """
    users = whole("users", users, 1, MAX_USERS)
    relays = whole("relays", relays, 1, MAX_RELAYS)
    most = MAX_TABLE_VALUES // len(link_names(users, relays))
    count = whole("count", count, 1, most, f" (a table holds {MAX_TABLE_VALUES:,} values at most)")
    exponent = real("exponent", exponent, 0, 10)
    shadowing_db = real("shadowing_db", shadowing_db, 0, 100)
    rng = np.random.default_rng(whole("seed", seed, 0))
    gains_db = random_gains(rng, count, users, relays, exponent, shadowing_db)
    _placed_arrays[relays, id(gains_db)] = gains_db
    return gains_db


def relays_placed_in(source: Any) -> int | None:
    """Return the number of relays that `place_users` made the array `source` for.

    A slice of such an array counts too, and anything else gives None. The width alone would not
    tell: 19 links are 4 users and 3 relays, or 9 and 1.
    """
    base = getattr(source, "base", None)
    for (relays, _), gains_db in _placed_arrays.items():
        if gains_db is source or gains_db is base:
            return relays
    return None


def random_gains(
    rng: np.random.Generator,
    count: int,
    users: int,
    relays: int,
    exponent: float = _EXPONENT,
    shadowing_db: float = _SHADOWING_DB,
) -> NDArray[np.float64]:
    """Draw `count` random sets of user and relay positions, and return the link gains in dB.

    The gains, (count, links), are path loss plus shadowing, as in `place_users`.
    """

    def in_disc(centre: float, radius: float, points: int) -> Array:
        """Draw points uniformly in a disc, as complex numbers of shape (count, points)."""
        area, turn = rng.random((2, count, points))
        return centre + radius * np.sqrt(area) * np.exp(2j * np.pi * turn)

    at_users = in_disc(_USERS_CENTRE, _USERS_RADIUS, users)
    at_relays = in_disc(_RELAYS_CENTRE, _RELAYS_RADIUS, relays)
    gains = _path_gains(at_users, at_relays, exponent)
    return gains + shadowing_db * rng.standard_normal(gains.shape)


def central_gains(users: int, relays: int) -> list[float]:
    """Return the links' gains in whole dB at the nodes' mean positions, without shadowing."""
    at_users = np.full((1, users), _USERS_CENTRE)
    at_relays = np.full((1, relays), _RELAYS_CENTRE)
    return _path_gains(at_users, at_relays, _EXPONENT)[0].round().tolist()


def _path_gains(at_users: Array, at_relays: Array, exponent: float) -> Array:
    """Return the links' gains in dB before shadowing, (count, links), for complex positions."""
    to_relays = (at_relays[:, :, None] - at_users[:, None]).reshape(len(at_users), -1)
    lengths = np.abs(np.hstack([to_relays, at_users, at_relays]))
    return _DB_AT_UNIT_LENGTH - 10 * exponent * np.log10(lengths.clip(min=_SHORTEST_LINK))


def draw_placed(
    model: Channel, rng: np.random.Generator, mean_snr: Array, slots: int, state: Any
) -> Draw:
    """Draw true and estimated SNRs for episodes that each have their own row of `mean_snr`.

    Returns `(snr, estimate, state)`. A custom channel model takes only one row of means, and its
    SNRs need not be proportional to them. So it is called once for each distinct row, and the state
    is a list of those calls' states.
    """
    if isinstance(model, Fading):
        return model.draw(rng, mean_snr, slots, len(mean_snr), state)
    rows, row_of = np.unique(mean_snr, axis=0, return_inverse=True)
    snr, seen = np.empty((2, slots, *mean_snr.shape))
    states = list(state or [None] * len(rows))
    has_estimate = False
    for index, row in enumerate(rows):
        episodes = np.flatnonzero(row_of == index)
        true_snr, estimate, states[index] = model.draw(
            rng, row, slots, len(episodes), states[index]
        )
        snr[:, episodes] = true_snr
        if estimate is None:
            seen[:, episodes] = true_snr
        else:
            seen[:, episodes] = estimate
            has_estimate = True
    return snr, seen if has_estimate else None, states
