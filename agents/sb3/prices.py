"""`PricePolicy`: model-informed PPO for any scenario. It learns queued bits' marginal values."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.base import Array
from agents.sb3.arrays import Values, expm1, library_of, like, log1p, sigmoid, softplus, through
from agents.sb3.features import rate_unit
from agents.sb3.informed import CURVE_INPUTS, InformedPolicy, mlp, saturating_worth
from agents.sb3.mean_gain_features import mean_capacity, usual_gains
from agents.sb3.queue_features import BACKLOG_FREE, PLACE_FEATURES, Places, describe_places
from marc_env import InputError, Scenario
from marc_env.cell.actions import STORE
from marc_env.cell.layout import Layout, Observation
from marc_env.rules.action_outcomes import (
    Outcomes,
    action_rewards,
    batch_limit,
    outcomes,
    worth_trying,
)

# A mask over the stacked features, which zeroes those that depend on the backlog.
_IGNORES_BACKLOG = (np.arange(PLACE_FEATURES) < BACKLOG_FREE).astype(np.float32)[:, None, None]


class _Prices(NamedTuple):
    """The price network's outputs, each (queues, batch). A price is a bit's marginal value.

    All start near 0. The factors that they are given below set how fast each one learns.
    """

    level: Values  # the log-odds of a bit's price
    crowding: Values  # how fast that price falls as the queue grows
    patience: Values  # how it grows with the slots that a bit has left
    horizon: Values  # the log of the slots over which it fades before the deadline
    queueing: Values  # how it falls with the bits that are served first
    caution: Values  # how much of a risky A2 into this relay is written off


class PricePolicy(InformedPolicy):
    """The policy of model-informed PPO (`scorer`): it learns the marginal value of queued bits.

    An action's logit is its reward plus the value of what it changes in each queue. One small
    network sets each queue's marginal values from its own links and backlog, so the weights fit any
    number of users and relays, and any deadline. If user positions vary, it reads each episode's
    mean SNRs.

    Use it as `PPO(PricePolicy, env, policy_kwargs={"rules": rules_of(scenario), "users": M})`, on
    the CPU.

    That reward is worked out from the transition model, with the delay and energy costs in `rules`,
    so this maximises it whatever reward it gets. Under another reward it warns: use a model-free
    learner, such as `PPO("MlpPolicy", env)`.

    Args:
        observation_space: the environment's, which SB3 passes.
        action_space: the environment's, which SB3 passes.
        lr_schedule: the learning rate's schedule, which SB3 passes.
        rules: the transition model's settings, from `rules_of(scenario)`.
        users: how many users the cell has.
        width: the width of the two networks, which give the marginal values and the critic's
            values.
        placed: whether its features include the relays' mean rate advantages (`usual_gains`). By
            default they do if user positions vary between episodes.
        **keywords: further arguments of SB3's `ActorCriticPolicy`.
    """

    usual: Tensor

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        rules: dict[str, Any],
        users: int,
        width: int = 32,
        placed: bool | None = None,
        **keywords: Any,
    ) -> None:
        links = Layout(users, rules.get("relays", 1)).links
        cell = Scenario(gains_db=[0.0] * links, **rules)
        extra_entries = observation_space.shape[0] - cell.layout.width
        if extra_entries in (links, links + 1):  # the mean SNRs, and perhaps the time feature
            cell = cell.replace(placements=[cell.gains_db])
        elif extra_entries not in (0, 1):
            raise InputError(
                f"{users} users with the rules {rules} have observations of {cell.layout.width} "
                f"entries, not {observation_space.shape[0]}"
            )
        placed = cell.layout.placed if placed is None else placed
        settings = {"rules": rules, "users": users, "width": width, "placed": placed}
        super().__init__(observation_space, action_space, lr_schedule, cell, settings, **keywords)

    def _build_networks(self) -> None:
        """Create the marginal-value network, the critic, and a buffer of mean link capacities."""
        self._slots_left = np.arange(self.cell.layout.depth, dtype=np.float32)[:, None]
        self._log_slots_left = np.log(self._slots_left.clip(min=1))
        self.register_buffer("usual", torch.zeros(self.cell.links))
        self.sharpness = nn.Parameter(torch.zeros(()))
        self.pricer = mlp(PLACE_FEATURES, self.settings["width"], len(_Prices._fields))
        self.critic = mlp(PLACE_FEATURES, self.settings["width"], 2 + CURVE_INPUTS)

    def calibrate(self, obs: Array) -> None:
        """Store a typical rate and each link's mean capacity, which scale the networks' inputs.

        Args:
            obs: typical training observations, (batch, width).
        """
        unit, usual = self._scale_of(obs)
        self.unit.fill_(unit)
        self.usual.copy_(torch.as_tensor(usual))

    def _scale_of(self, obs: Array) -> tuple[float, Array]:
        """Return a typical rate, and each link's mean capacity, in these observations."""
        return rate_unit(self.cell, obs), obs[:, : self.cell.links].mean(axis=0)

    def _features(self, obs: Array, kind: Values) -> Any:
        """Return the queues' features, as tensors or arrays like `kind`, and the rate scale."""
        unit = float(self.unit)
        usual = self.usual.numpy()
        if not unit:  # not yet calibrated
            unit, usual = self._scale_of(obs)
        gains = None
        if self.cell.layout.placed:
            encoded_means = obs[:, self.cell.layout.means]
            usual = mean_capacity(encoded_means)
            if self.settings["placed"]:
                gains = usual_gains(self.cell, encoded_means)
        features, queues, risk, seen = describe_places(self.cell, obs, unit, usual, gains)
        return Places(like(kind, features), like(kind, queues), risk, seen), unit

    def _scores(self, inputs: tuple[Places, float]) -> tuple[Values, Values]:
        """Return each action's logit, and whether it is allowed, both (actions, batch).

        A logit is the action's reward plus the learned value of its changes to the queues, scaled.
        """
        (features, queues, risk, seen), unit = inputs
        cell = self.cell
        library = library_of(features)

        # The price of a bit in each deadline bucket of each queue.
        outputs = _Prices(*through(self.pricer, features))
        log_odds = 3 * outputs.level[:, None]
        if cell.deadline:
            ahead = log1p(queues.cumsum(1) - queues)  # the bits that are served before a bucket
            log_left = like(log_odds, self._log_slots_left)
            log_odds = log_odds + outputs.patience[:, None] * log_left
            log_odds = log_odds + outputs.queueing[:, None] * ahead
            prices = self._price(log_odds) * self._deadline_discount(outputs.horizon)
        else:
            prices = self._price(log_odds)

        # Each action's delivered bits, plus its changes to the queues at those prices.
        parts = _split_batch(seen, batch_limit(cell))
        tables = [outcomes(cell, part) for part in parts]
        action_values = _action_values if library is np else _Scores.apply
        scores = action_values(prices, outputs.crowding * (0.3 / unit), tables)

        # An A2 is discounted by the risk that it proves not to be eligible.
        risk = like(scores, cell.actions.store_senders @ risk)  # (relays, its A2s, batch)
        kept = 1 - outputs.caution[cell.layout.queued_users :, None] * risk
        scores[cell.actions.span[STORE]] *= kept.reshape(-1, kept.shape[-1])

        if cell.objective.priced:  # an A2's radios pay whether or not it proves eligible
            costs = [
                table.delivered - action_rewards(cell, part, table)
                for part, table in zip(parts, tables, strict=True)
            ]
            scores = scores - like(scores, np.concatenate(costs, axis=1))

        inverse_temperature = library.exp(3 * like(scores, self.sharpness)) * (10 / unit)
        logits = scores * inverse_temperature
        allowed = np.concatenate([worth_trying(cell, table) for table in tables], axis=1)
        return logits, like(logits, allowed)

    def _price(self, log_odds: Values) -> Values:
        """Map log-odds to a bit's marginal value: below 1, and negative only with a delay cost."""
        if self.cell.delay_price:
            return 1 - softplus(-log_odds) / math.log(4)
        return sigmoid(log_odds)

    def _value(self, inputs: tuple[Places, float]) -> Values:
        """Return each state's value: the sum over queues of an offset and the backlog's value."""
        places, _ = inputs
        features = places.features
        queues = places.queues
        if not self._critic_reads_backlog():
            features = features * like(features, _IGNORES_BACKLOG)
        output = through(self.critic, features)  # an offset, a horizon, and the curves' mixture
        if self.cell.deadline:
            queues = queues * self._deadline_discount(output[1])
        backlog = queues.sum(1)
        offset = output[0] * (3 / len(queues))
        return (offset + saturating_worth(output[2:], backlog)).sum(0)

    def _critic_reads_backlog(self) -> bool:
        """Tell whether the critic may be any function of the backlog, and not only a concave one.

        Without a deadline, a backlog can run away: see `saturating_worth`. But with delay or energy
        costs its value may fall, or be convex, so then a delay cost or a finite buffer must limit
        it.
        """
        cell = self.cell
        is_limited = cell.delay_price > 0 or cell.buffer_size is not None
        return cell.deadline is not None or (cell.objective.priced and is_limited)

    def _deadline_discount(self, horizon: Values) -> Values:
        """Return the discount on a queued bit's value as its deadline nears, by queue and age.

        With k slots left that is 1 − exp(−k / e^horizon). The shape is (queues, slots left, batch).
        """
        decay_rate = -library_of(horizon).exp(-horizon.clip(-4, 8))
        return -expm1(like(horizon, self._slots_left) * decay_rate[:, None])


def _split_batch(seen: Observation, size: int) -> list[Observation]:
    """Split a batch of observations into consecutive parts of at most `size`."""
    starts = range(0, len(seen.values), size)
    return [Observation(seen.layout, seen.values[start : start + size]) for start in starts]


def _columns(tables: list[Outcomes]) -> Iterator[tuple[Outcomes, slice]]:
    """Pair each chunk's action outcomes in `tables` with the slice of the batch that it covers."""
    start = 0
    for table in tables:
        stop = start + table.delivered.shape[1]
        yield table, slice(start, stop)
        start = stop


def _action_values(prices: Array, crowding: Array, tables: list[Outcomes]) -> Array:
    """Return each action's delivered bits plus the value of its queue changes, (actions, batch).

    `prices` are the marginal values of queued bits, and `crowding` is how fast those fall as a
    queue grows. `tables` hold what each action delivers and moves, for consecutive chunks of the
    batch.
    """
    parts = [
        table.delivered + table.worth(prices[..., part], crowding[..., part])
        for table, part in _columns(tables)
    ]
    return np.concatenate(parts, axis=1)


class _Scores(torch.autograd.Function):
    """A torch autograd function for action values: delivered bits plus the value of queue changes.

    It is differentiable in the queued bits' marginal values (`prices`) and their slope
    (`crowding`).
    """

    @staticmethod
    def forward(ctx: Any, prices: Tensor, crowding: Tensor, tables: list[Outcomes]) -> Tensor:
        """Return each action's delivered bits plus the value of its queue changes, as a tensor."""
        ctx.tables = tables
        ctx.places = len(prices)
        return torch.as_tensor(
            _action_values(prices.detach().numpy(), crowding.detach().numpy(), tables)
        )

    @staticmethod
    def backward(ctx: Any, output_gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        """Return the gradients in the queued bits' marginal values and in those values' slopes."""
        parts = [
            table.worth_gradient(output_gradient.numpy()[:, part], ctx.places)
            for table, part in _columns(ctx.tables)
        ]
        price_parts, crowding_parts = zip(*parts, strict=True)
        price_gradient = np.concatenate(price_parts, axis=-1)
        crowding_gradient = np.concatenate(crowding_parts, axis=-1)
        return torch.as_tensor(price_gradient), torch.as_tensor(crowding_gradient), None
