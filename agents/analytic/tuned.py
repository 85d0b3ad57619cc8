"""Proposition 1 with prices that depend on the queues, searched on channels of its own."""

import logging
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from agents.analytic.priced import TablePolicy, rate_scale
from agents.analytic.solved import Solved
from agents.base import Array
from agents.support.seeds import stream
from marc_env import MarcVectorEnv, Scenario, solve_lambda
from marc_env.cell.actions import STORE
from marc_env.cell.layout import Links, Observation, capacity
from marc_env.envs.feed import Feed, SideBySide
from marc_env.errors import real, whole
from marc_env.rules.action_outcomes import Outcomes, table_size
from marc_env.theory.cache import cached

# The cross-entropy search: candidates a round, the share that the next round is drawn around, and
# the share of its spread that it keeps, without which it settles before the noise has averaged out.
_ROUNDS, _CANDIDATES, _ELITE, _KEPT_SPREAD = 12, 24, 0.25, 0.6
# The slots that it plays in all, and at most so many values of the table. A count, not a time, so
# that every machine finds the same prices.
_SLOTS, _TABLE_VALUES = 3_000_000, 3_500_000_000
# With a deadline, an episode's start is forgotten after this many deadlines.
_DEADLINES = 16
# With fewer slots for each candidate, the search mostly follows noise.
_FEW_SLOTS = 1000


class Prices(NamedTuple):
    """What is searched. Each field is (places, …): the users' with traffic, then the relays'.

    A bit with k more slots left, in a place that holds Q bits, is worth

        σ(level + channel·x − crowding·Q + patience·log k) · (1 − exp(−k / horizon))

    x is how much better than usual the place's way to the base station is now: a relay's own link,
    or a user's best route. Bits are in `rate_scale`s. Without a deadline, k plays no part.
    `crowding` and `horizon` are given as logarithms.
    """

    level: Array
    channel: Array
    crowding: Array
    patience: Array
    horizon: Array
    caution: Array  # with imperfect CSI: the logarithm of the margin that makes an A2 safe


_SPREAD = Prices(*np.array([0.4, 0.5, 0.5, 0.25, 0.4, 0.5]))


class TunedPolicy(Solved, TablePolicy):
    """Scores an action by its reward plus the worth of what it leaves in each queue.

    The prices are searched on channels that no score is taken on; for a trace, on its rows.

    Args:
        scenario: the cell.
        horizon: the length of the episodes to tune for; by default the scenario's own.
        seed: of the search.
        prices: to use in place of a search. Their last axis is 1, or the size of the batch.
        effort: the share of the usual search to make. With placements, each gets a third.
    """

    for_each: ClassVar[dict[str, Any]] = {"effort": 1 / 3}

    def __init__(
        self,
        scenario: Scenario,
        horizon: int | None = None,
        *,
        seed: int = 0,
        prices: Prices | None = None,
        effort: float = 1.0,
    ) -> None:
        super().__init__(scenario)
        slots = scenario.episode_slots(horizon if horizon is None else whole("horizon", horizon, 1))
        self.prices = prices or _search(scenario, slots, seed, real("effort", effort, 0.01, 100))
        self._scale = rate_scale(scenario)
        self._usual = _ways(scenario, scenario.layout.split(scenario.mean_snr[None]))

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        scenario = self.scenario
        own = Prices(*(x if x.shape[1] == 1 else x[:, rows] for x in self.prices))
        crowding = np.exp(own.crowding) / self._scale
        odds = own.level - crowding * seen.queues.sum(axis=2).T
        if not scenario.independent:
            ways = _ways(scenario, scenario.layout.split(seen.snr))
            odds = odds + own.channel * (ways - self._usual) / self._scale
        worth = expit(odds)
        prices = worth[:, None]
        if scenario.deadline:
            left = np.arange(scenario.deadline, dtype=np.float32)[:, None]
            prices = expit(odds[:, None] + own.patience[:, None] * np.log(left.clip(min=1)))
            prices *= -np.expm1(-left * np.exp(-own.horizon)[:, None])
        scores = table.delivered + table.worth(prices, crowding * worth * (1 - worth))
        if scenario.noisy:
            scores[scenario.actions.span[STORE]] *= self._safety(seen, own.caution[-1])
        return scores

    def _safety(self, seen: Observation, caution: Array) -> Array:
        """About how likely each A2 is to be eligible on the true channel, (A2 actions, batch)."""
        margin = (capacity(seen.to_relay) - capacity(seen.to_base)[:, None]).transpose(1, 2, 0)
        each = np.log(expit(margin.clip(min=0) * np.exp(-caution) / self._scale))
        return np.exp(self.scenario.actions.store_senders @ each).reshape(-1, len(seen.snr))


def _ways(scenario: Scenario, links: Links) -> Array:
    """Each place's rate to the base station, (places, batch); a user's by its best route."""
    relayed = np.minimum(links.to_relay, links.backhaul[..., None]).max(axis=1)
    users = np.maximum(relayed, links.to_base)[:, : scenario.layout.queued_users]
    return capacity(np.hstack([users, links.backhaul]).T)


def _start(scenario: Scenario) -> Prices:
    """Where the search begins: near λ* for the relays, and below one half for the users.

    The other numbers are round values of what searches found on several scenarios.
    """
    known = scenario.relaxed().replace(csi_accuracy=1.0) if scenario.noisy else scenario.relaxed()
    worth = -np.atleast_1d(solve_lambda(known, samples=4096).lam)
    worth = worth[_first_alike(scenario)]
    # How long a bit can stay: a short queue's price falls faster, and relays differ more.
    slots = min(scenario.deadline or np.inf, scenario.buffer_limit / rate_scale(scenario), 200)
    level, crowding = logit(worth.clip(0.05, 0.95)), -np.log(max(slots, 1))
    if slots < 200:
        level = 1.5 * level + 0.3
    relay = Prices(level, *np.array([1.5, crowding + 0.4 * (slots < 200), -0.2, 0.2, -2.5]))
    user = Prices(*np.array([-0.3, 0.3, crowding + 0.7, -0.4, 1.0, -2.5]))
    counts = (scenario.layout.queued_users, scenario.relays)
    fields = zip(user, relay, strict=True)
    return Prices(*(np.concatenate(list(map(np.broadcast_to, each, counts))) for each in fields))


def _directions(scenario: Scenario) -> Array:
    """How each searched number moves the places, (places, numbers).

    The users move together and so do the relays. Levels also move by relay, and with each user's
    usual route, so that the search does not grow with the number of users.
    """
    users, places = scenario.layout.queued_users, scenario.layout.places
    ways = _ways(scenario, scenario.layout.split(scenario.mean_snr[None]))[:users, 0]
    is_user = np.arange(places) < users
    by_route = np.zeros(places)
    if users:
        by_route[:users] = 0.5 * (ways - ways.mean()) / (ways.std() or 1.0)
    first_alike = _first_alike(scenario)
    by_relay = np.zeros((places, len(set(first_alike))))
    by_relay[users:] = first_alike[:, None] == np.unique(first_alike)
    return np.column_stack([is_user, ~is_user, by_route, 0.7 * by_relay])


def _first_alike(scenario: Scenario) -> Array:
    """Return, for each relay, the first one that has the same mean SNRs, to users in any order.

    Such relays share their prices. Otherwise the search's noise would set one above the other, and
    so decide every tie between them.
    """
    if not scenario.built_in_fading:  # the means do not tell all about the links
        return np.arange(scenario.relays)
    to_relay, to_base, backhaul = scenario.layout.split(scenario.mean_snr)
    links = [
        (own, sorted(zip(heard, to_base, strict=True)))
        for heard, own in zip(to_relay, backhaul, strict=True)
    ]
    return np.array([links.index(each) for each in links])


class _Trials(MarcVectorEnv):
    """The same episodes for each candidate."""

    def _new_feed(self, gains_db: Array | None) -> Feed:
        episodes = Feed(self.scenario, self.np_random, self.num_envs // _CANDIDATES)
        return SideBySide([episodes] * _CANDIDATES)


@cached(Prices)
def _search(scenario: Scenario, horizon: int, seed: int, effort: float) -> Prices:
    each = min(_SLOTS, _TABLE_VALUES // table_size(scenario)) // (_ROUNDS * _CANDIDATES)
    if each < _FEW_SLOTS:
        logging.getLogger("marc_env").warning("In a cell this large, tuned's prices are rough.")
    # Bits must get the time to expire.
    each = max(int(effort * each), 16, 2 * (scenario.deadline or 0))
    # Much of the time goes to the steps, whatever their size, so less effort means fewer of them.
    longest = math.ceil(1000 * min(effort, 1))
    slots = min(horizon, each, _DEADLINES * scenario.deadline if scenario.deadline else longest)
    episodes = min(each // slots, 2 * horizon)  # very short episodes are for quick trials
    env, rng = _Trials(_CANDIDATES * episodes, scenario, None), np.random.default_rng(seed)
    start, directions = np.array(_start(scenario)), _directions(scenario)
    spread = np.array(_SPREAD)[:, None] * np.ones(directions.shape[1])
    spread[1:, 2:] = 0  # only levels differ among the users, and among the relays
    centres = [np.zeros_like(spread)]

    def prices_of(numbers: Array) -> Array:
        """(candidates, fields, numbers) → (fields, places, candidates)."""
        return (start + numbers @ directions.T).transpose(1, 2, 0).astype(np.float32)

    env.reset(seed=stream("search", seed))
    for _ in range(_ROUNDS):
        noise = rng.normal(size=(_CANDIDATES // 2, *spread.shape))
        tried = centres[-1] + spread * np.concatenate([noise, -noise])
        policy = TunedPolicy(scenario, prices=Prices(*prices_of(tried).repeat(episodes, axis=2)))
        obs, delivered = env.reset()[0], np.zeros(env.num_envs)
        for slot in range(slots):
            obs, reward, *_ = env.step(policy.act(obs, np.full(env.num_envs, slot), True))
            delivered += reward
        ranked = np.argsort(-delivered.reshape(_CANDIDATES, -1).sum(axis=1), kind="stable")
        elite = tried[ranked[: int(_ELITE * _CANDIDATES)]]
        centres.append(elite.mean(axis=0))
        spread = _KEPT_SPREAD * spread + (1 - _KEPT_SPREAD) * elite.std(axis=0, ddof=1)
    # Late rounds mostly follow their episodes' noise, which their mean has less of.
    return Prices(*prices_of(np.mean(centres[-_ROUNDS // 3 :], axis=0, keepdims=True)))
