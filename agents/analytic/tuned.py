"""The tuned baseline: Proposition 1 with prices that depend on the queues.

A price is the marginal value of a queued bit, which Proposition 1 takes to be the constant −λ. Here
it also depends on the backlog, the time to the deadline and the channel. Its parameters are found
by a cross-entropy search, on simulated episodes that evaluation does not use.
"""

import logging
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import expit, logit

from agents.analytic.greedy import RewardPolicy, rate_scale
from agents.analytic.solved import Solved
from agents.analytic.trials import CANDIDATES, Trials
from agents.base import Array
from marc_env import Scenario, solve_lambda
from marc_env.cell.actions import STORE
from marc_env.cell.layout import Links, Observation, capacity
from marc_env.errors import real, whole
from marc_env.rules.action_outcomes import Outcomes, action_rewards, table_size
from marc_env.theory.cache import cached

# The cross-entropy search: its rounds, the share of candidates that the next is drawn around, and
# the share of its spread that it keeps, without which it settles before the noise has averaged out.
_ROUNDS = 12
_ELITE = 0.25
_KEPT_SPREAD = 0.6
# The slots that it simulates in all, and the most values of action outcomes that it computes. They
# are counts, not times, so that every machine finds the same prices.
_SLOTS = 3_000_000
_TABLE_VALUES = 3_500_000_000
# With a deadline, an episode's start is forgotten after this many deadlines.
_DEADLINES = 16
_SHORT_TRIAL = 64  # slots
_SMALL_BUFFER = 4  # good slots' bits
# With fewer slots for each candidate, the search mostly follows noise.
_FEW_SLOTS = 1000
_LN4 = math.log(4)  # 1 − ln(1 + e^−x) / ln 4 is one half at 0, as the logistic function is


class Prices(NamedTuple):
    """The parameters of `TunedPolicy`'s formula for the marginal value (price) of a queued bit.

    Each field is (queues, …): the users' queues with traffic, then the relays'. A bit with k more
    slots left, in a queue that holds Q bits, has the price

        σ(level + channel·x − crowding·Q + patience·log k) · (1 − exp(−k / horizon))

    σ is the logistic function. x is how much better than usual the queue's route to the base
    station is now: a relay's own link, or a user's best route. Bits are in units of `rate_scale`.
    Without a deadline, k plays no part. `crowding` and `horizon` are given as logarithms.
    With a delay cost a bit's value can be negative, so a curve without a floor replaces σ.
    """

    level: Array
    channel: Array
    crowding: Array
    patience: Array
    horizon: Array
    caution: Array  # with imperfect CSI: the logarithm of the margin that makes an A2 safe


# The standard deviation of each field in the search's first round.
_SPREAD = Prices(*np.array([0.4, 0.5, 0.5, 0.25, 0.4, 0.5]))


class TunedPolicy(Solved, RewardPolicy):
    """Takes the action with the most reward plus queue changes, weighted by tuned marginal values.

    A queued bit's marginal value is a parametric function, found by a cross-entropy search on
    channels that evaluation does not use. A measured SNR trace is itself used for the search.

    Args:
        scenario: the scenario to tune for and act in.
        horizon: the length of the episodes to tune for; by default the scenario's own.
        seed: the seed of the search.
        prices: that function's parameters, to use in place of a search. Their last axis is 1, or
            the size of the batch.
        effort: the fraction of the default search budget. If the mean gains are redrawn in each
            episode, each draw gets a third by default.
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
        if horizon is not None:
            horizon = whole("horizon", horizon, 1)
        slots = scenario.episode_slots(horizon)
        self.prices = prices or _search(scenario, slots, seed, real("effort", effort, 0.01, 100))
        self._scale = rate_scale(scenario)
        self._usual = _route_rates(scenario, scenario.layout.split(scenario.mean_snr[None]))

    def scores(self, table: Outcomes, seen: Observation, rows: slice) -> Array:
        """Score each action by its reward plus each queue's change times its marginal value."""
        scenario = self.scenario
        # A field has one column for the whole batch, or one for each of its rows.
        parameters = Prices(
            *(field if field.shape[1] == 1 else field[:, rows] for field in self.prices)
        )
        crowding = np.exp(parameters.crowding) / self._scale
        log_odds = parameters.level - crowding * seen.queues.sum(axis=2).T
        if not scenario.independent:
            route_rates = _route_rates(scenario, scenario.layout.split(seen.snr))
            log_odds = log_odds + parameters.channel * (route_rates - self._usual) / self._scale
        base_price, fall_per_bit = self._price(log_odds, crowding)
        prices = base_price[:, None]
        if scenario.deadline:
            left = np.arange(scenario.deadline, dtype=np.float32)[:, None]
            patience = parameters.patience[:, None] * np.log(left.clip(min=1))
            prices, _ = self._price(log_odds[:, None] + patience)
            prices *= -np.expm1(-left * np.exp(-parameters.horizon)[:, None])
        scores = table.delivered + table.worth(prices, fall_per_bit)
        if scenario.noisy:
            scores[scenario.actions.span[STORE]] *= self._safety(seen, parameters.caution[-1])
        if scenario.objective.priced:  # an A2's radios pay whether or not it proves eligible
            scores += action_rewards(scenario, seen, table) - table.delivered
        return scores

    def _price(self, log_odds: Array, crowding: Any = 1) -> tuple[Array, Array]:
        """Return a queued bit's marginal value, and its decrease for each further queued bit."""
        if self.scenario.delay_price:
            price = 1 - np.logaddexp(0, -log_odds) / _LN4
            return price, crowding * expit(-log_odds) / _LN4
        price = expit(log_odds)
        return price, crowding * price * (1 - price)

    def _safety(self, seen: Observation, caution: Array) -> Array:
        """Estimate each store action's probability of being eligible, under imperfect CSI.

        It is eligible if its users' true links to the relay beat their direct links. The result is
        (store actions, batch).
        """
        margin = (capacity(seen.to_relay) - capacity(seen.to_base)[:, None]).transpose(1, 2, 0)
        log_probability = np.log(expit(margin.clip(min=0) * np.exp(-caution) / self._scale))
        return np.exp(self.scenario.actions.store_senders @ log_probability).reshape(
            -1, len(seen.snr)
        )


def _route_rates(scenario: Scenario, links: Links) -> Array:
    """Return the rate of each queue's route to the base station, (queues, batch).

    A relay's route is its own link. A user's is its direct link or its best two-hop route, which is
    as strong as its weaker hop.
    """
    relayed = np.minimum(links.to_relay, links.backhaul[..., None]).max(axis=1)
    users = np.maximum(relayed, links.to_base)[:, : scenario.layout.queued_users]
    return capacity(np.hstack([users, links.backhaul]).T)


def _marginal_values(scenario: Scenario) -> Array:
    """Estimate −λ*, the marginal value of a buffered bit in each relay, on a small sample."""
    relaxed = scenario.relaxed()
    if scenario.noisy:
        relaxed = relaxed.replace(csi_accuracy=1.0)
    marginal_value = -np.atleast_1d(solve_lambda(relaxed, samples=4096).lam)
    return marginal_value[_first_equivalent_relay(scenario)]


def _start(scenario: Scenario) -> Prices:
    """Return the initial parameters of the cross-entropy search for queued bits' marginal values.

    A bit's value starts near −λ*, its long-run optimum, in a relay, and below ½ at a user. The
    other numbers are round values of what searches found on several scenarios.
    """
    marginal_value = _marginal_values(scenario)
    # How long a bit can stay: a short queue's price falls faster, and relays differ more.
    slots = min(scenario.deadline or np.inf, scenario.buffer_limit / rate_scale(scenario), 200)
    if scenario.delay_price:  # the best backlog falls with the price's square root
        slots = min(slots, 0.5 / math.sqrt(scenario.delay_price))
    level = logit(marginal_value.clip(0.05, 0.95))
    crowding = -np.log(max(slots, 1))
    relay_crowding = crowding
    if slots < 200:
        level = 1.5 * level + 0.3
        relay_crowding = crowding + 0.4
    # The fields are level, channel, crowding, patience, horizon and caution.
    relay = Prices(level, *np.array([1.5, relay_crowding, -0.2, 0.2, -2.5]))
    user = Prices(*np.array([-0.3, 0.3, crowding + 0.7, -0.4, 1.0, -2.5]))
    fields = []
    for user_value, relay_value in zip(user, relay, strict=True):
        for_users = np.broadcast_to(user_value, scenario.layout.queued_users)
        for_relays = np.broadcast_to(relay_value, scenario.relays)
        fields.append(np.concatenate([for_users, for_relays]))
    return Prices(*fields)


def _directions(scenario: Scenario) -> Array:
    """Return the matrix (queues, coordinates) that maps a search point to per-queue parameters.

    The users move together and so do the relays. Further coordinates shift each relay, and users by
    their mean route rate, so that the search does not grow with the number of users.
    """
    users = scenario.layout.queued_users
    queues = scenario.layout.places
    route_rates = _route_rates(scenario, scenario.layout.split(scenario.mean_snr[None]))[:users, 0]
    is_user = np.arange(queues) < users
    by_route = np.zeros(queues)
    if users:
        by_route[:users] = 0.5 * (route_rates - route_rates.mean()) / (route_rates.std() or 1.0)
    first_alike = _first_equivalent_relay(scenario)
    by_relay = np.zeros((queues, len(set(first_alike))))
    by_relay[users:] = first_alike[:, None] == np.unique(first_alike)
    return np.column_stack([is_user, ~is_user, by_route, 0.7 * by_relay])


def _first_equivalent_relay(scenario: Scenario) -> Array:
    """Return, for each relay, the first relay with the same mean SNRs, up to the users' order.

    Such relays share their tuned parameters. Otherwise the search's noise would set one above the
    other, and so decide every tie between them.
    """
    if not scenario.built_in_fading:  # the means do not tell all about the links
        return np.arange(scenario.relays)
    to_relay, to_base, backhaul = scenario.layout.split(scenario.mean_snr)
    signatures = [
        (relay_snr, sorted(zip(from_users, to_base, strict=True)))
        for from_users, relay_snr in zip(to_relay, backhaul, strict=True)
    ]
    return np.array([signatures.index(signature) for signature in signatures])


def _trial_size(scenario: Scenario, horizon: int, effort: float) -> tuple[int, int]:
    """Return the number and length of the episodes that test each candidate in a search round."""
    budget = min(_SLOTS, _TABLE_VALUES // table_size(scenario)) // (_ROUNDS * CANDIDATES)
    if budget < _FEW_SLOTS:
        logging.getLogger("marc_env").warning("In a cell this large, tuned's prices are rough.")
    # Bits must get the time to expire.
    budget = max(int(effort * budget), 16, 2 * (scenario.deadline or 0))
    # Much of the time goes to the steps, whatever their size, so less effort means fewer of them.
    longest = math.ceil(1000 * min(effort, 1))
    if scenario.deadline:
        longest = _DEADLINES * scenario.deadline
    slots = min(horizon, budget, longest)
    episodes = min(budget // slots, 2 * horizon)  # very short episodes are for quick trials
    return episodes, slots


def _can_cut_short(scenario: Scenario, slots: int) -> bool:
    """Tell whether tuning episodes of `slots` slots can be shortened to `_SHORT_TRIAL` slots.

    They can where small buffers soon forget their start, if the bits left at the end are credited.
    Half as many slots then find nearly as good parameters, in a third of the time.
    """
    is_plain = scenario.independent and not (scenario.deadline or scenario.objective.priced)
    is_small = scenario.buffer_limit <= _SMALL_BUFFER * rate_scale(scenario)
    return is_plain and is_small and slots > 2 * _SHORT_TRIAL


@cached(Prices)
def _search(scenario: Scenario, horizon: int, seed: int, effort: float) -> Prices:
    """Tune the queued bits' marginal values for the highest reward, by the cross-entropy method.

    Each round draws candidates around a centre, rolls them out on the same episodes, and moves the
    centre to the mean of the best.
    """
    episodes, slots = _trial_size(scenario, horizon, effort)
    leftover = None
    if effort < 1 and _can_cut_short(scenario, slots):
        episodes = episodes * slots // (2 * _SHORT_TRIAL)
        slots = _SHORT_TRIAL
        leftover = _marginal_values(scenario)
    trials = Trials(scenario, episodes, seed)
    rng = np.random.default_rng(seed)
    start = np.array(_start(scenario))
    directions = _directions(scenario)
    spread = np.array(_SPREAD)[:, None] * np.ones(directions.shape[1])
    spread[1:, 2:] = 0  # only levels differ among the users, and among the relays
    centres = [np.zeros_like(spread)]

    def prices_of(points: Array) -> Array:
        """Convert the cross-entropy search's points into each queue's policy parameters.

        The shape goes from (candidates, fields, coordinates) to (fields, queues, candidates).
        """
        return (start + points @ directions.T).transpose(1, 2, 0).astype(np.float32)

    for _ in range(_ROUNDS):
        noise = rng.normal(size=(CANDIDATES // 2, *spread.shape))
        candidates = centres[-1] + spread * np.concatenate([noise, -noise])
        prices = Prices(*prices_of(candidates).repeat(episodes, axis=2))
        earned = trials.earnings(TunedPolicy(scenario, prices=prices), slots, leftover)
        ranked = np.argsort(-earned, kind="stable")
        elite = candidates[ranked[: int(_ELITE * CANDIDATES)]]
        centres.append(elite.mean(axis=0))
        spread = _KEPT_SPREAD * spread + (1 - _KEPT_SPREAD) * elite.std(axis=0, ddof=1)
    # Late rounds mostly follow their episodes' noise, which their mean has less of.
    late_centre = np.mean(centres[-_ROUNDS // 3 :], axis=0, keepdims=True)
    return Prices(*prices_of(late_centre))
