"""The scorer of any scenario: it learns what a bit is worth in each place, with each deadline."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.base import Array
from agents.sb3.arrays import Values, expm1, library_of, like, log1p, sigmoid, through
from agents.sb3.features import rate_unit
from agents.sb3.informed import CURVE_INPUTS, InformedPolicy, mlp, saturating_worth
from agents.sb3.placement import mean_capacity, usual_gains
from agents.sb3.places import BACKLOG_FREE, PLACE_FEATURES, Places, describe_places
from marc_env import InputError, Scenario
from marc_env.cell.actions import STORE
from marc_env.cell.layout import Layout, Observation
from marc_env.rules.action_outcomes import Outcomes, batch_limit, outcomes

_IGNORES_BACKLOG = (np.arange(PLACE_FEATURES) < BACKLOG_FREE).astype(np.float32)[:, None, None]


class _Prices(NamedTuple):
    """The price network's outputs, each (places, batch).

    All start near 0. The factors that they are given below set how fast each one learns.
    """

    level: Values  # the log-odds of a bit's worth
    crowding: Values  # how fast that worth falls as the queue grows
    patience: Values  # how it grows with the slots that a bit has left
    horizon: Values  # the log of the slots over which it fades before the deadline
    queueing: Values  # how it falls with the bits that are served first
    caution: Values  # how much of a risky A2 into this relay is written off


class PricePolicy(InformedPolicy):
    """`PPO(PricePolicy, env, policy_kwargs={"rules": rules_of(scenario), "users": M})`, on the CPU.

    An action's score is its reward plus the worth of what it leaves in each queue. One small
    network sets each place's prices from its own links and queue, so the weights fit any number of
    users and relays, and any deadline. With placements, it reads each episode's mean SNRs.

    That reward is worked out from the rules of a slot, so this maximises throughput whatever it is
    paid. Under another reward it warns: use a plain learner, such as `PPO("MlpPolicy", env)`.

    Args:
        rules: from `rules_of`.
        users: how many the cell has.
        width: of the two networks, which set the prices and the critic's values.
        placed: whether its weights are for `usual_gains`. By default they are with placements.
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
        beyond = observation_space.shape[0] - cell.layout.width
        if beyond in (links, links + 1):  # the clock is one more
            cell = cell.replace(placements=[cell.gains_db])
        elif beyond not in (0, 1):
            raise InputError(
                f"{users} users with the rules {rules} have observations of {cell.layout.width} "
                f"entries, not {observation_space.shape[0]}"
            )
        placed = cell.layout.placed if placed is None else placed
        settings = {"rules": rules, "users": users, "width": width, "placed": placed}
        super().__init__(observation_space, action_space, lr_schedule, cell, settings, **keywords)

    def _build_networks(self) -> None:
        self._slots_left = np.arange(self.cell.layout.depth, dtype=np.float32)[:, None]
        self._log_slots_left = np.log(self._slots_left.clip(min=1))
        self.register_buffer("usual", torch.zeros(self.cell.links))
        self.sharpness = nn.Parameter(torch.zeros(()))
        self.pricer = mlp(PLACE_FEATURES, self.settings["width"], len(_Prices._fields))
        self.critic = mlp(PLACE_FEATURES, self.settings["width"], 2 + CURVE_INPUTS)

    def calibrate(self, obs: Array) -> None:
        unit, usual = self._scale_of(obs)
        self.unit.fill_(unit)
        self.usual.copy_(torch.as_tensor(usual))

    def _scale_of(self, obs: Array) -> tuple[float, Array]:
        return rate_unit(self.cell, obs), obs[:, : self.cell.links].mean(axis=0)

    def _features(self, obs: Array, kind: Values) -> Any:
        unit, usual = float(self.unit), self.usual.numpy()
        if not unit:
            unit, usual = self._scale_of(obs)
        gains = None
        if self.cell.layout.placed:
            usual = mean_capacity(means := obs[:, self.cell.layout.means])
            gains = usual_gains(self.cell, means) if self.settings["placed"] else None
        features, queues, risk, seen = describe_places(self.cell, obs, unit, usual, gains)
        return Places(like(kind, features), like(kind, queues), risk, seen), unit

    def _scores(self, found: tuple[Places, float]) -> tuple[Values, Values]:
        (features, queues, risk, seen), unit = found
        cell, xp = self.cell, library_of(features)
        own = _Prices(*through(self.pricer, features))
        odds = 3 * own.level[:, None]
        if cell.deadline:
            ahead = log1p(queues.cumsum(1) - queues)  # the bits that are served before an entry
            log_left = like(odds, self._log_slots_left)
            odds = odds + own.patience[:, None] * log_left + own.queueing[:, None] * ahead
            prices = sigmoid(odds) * self._lasting(own.horizon)
        else:
            prices = sigmoid(odds)
        tables = [outcomes(cell, part) for part in _parts(seen, batch_limit(cell))]
        priced = _priced if xp is np else _Scores.apply
        scores = priced(prices, own.crowding * (0.3 / unit), tables)

        risk = like(scores, cell.actions.store_senders @ risk)  # (relays, its A2s, batch)
        kept = 1 - own.caution[cell.layout.queued_users :, None] * risk
        scores[cell.actions.span[STORE]] *= kept.reshape(-1, kept.shape[-1])
        scores = scores * (xp.exp(3 * like(scores, self.sharpness)) * (10 / unit))
        return scores, like(scores, np.concatenate([table.eligible for table in tables], axis=1))

    def _value(self, found: tuple[Places, float]) -> Values:
        (features, queues, _, _), _ = found
        if not self.cell.deadline:  # there the backlog is unbounded: see `saturating_worth`
            features = features * like(features, _IGNORES_BACKLOG)
        output = through(self.critic, features)
        lasting = (queues * self._lasting(output[1]) if self.cell.deadline else queues).sum(1)
        return (output[0] * (3 / len(queues)) + saturating_worth(output[2:], lasting)).sum(0)

    def _lasting(self, horizon: Values) -> Values:
        """The share of its worth that a bit keeps with k slots left, (places, depth, batch)."""
        fading = -library_of(horizon).exp(-horizon.clip(-4, 8))
        return -expm1(like(horizon, self._slots_left) * fading[:, None])


def _parts(seen: Observation, size: int) -> list[Observation]:
    starts = range(0, len(seen.values), size)
    return [Observation(seen.layout, seen.values[start : start + size]) for start in starts]


def _columns(tables: list[Outcomes]) -> Iterator[tuple[Outcomes, slice]]:
    """Each table, and its part of the batch."""
    start = 0
    for table in tables:
        stop = start + table.delivered.shape[1]
        yield table, slice(start, stop)
        start = stop


def _priced(prices: Array, crowding: Array, tables: list[Outcomes]) -> Array:
    """Each action's reward plus `Outcomes.worth`, for a batch that comes as several tables."""
    parts = [
        table.delivered + table.worth(prices[..., part], crowding[..., part])
        for table, part in _columns(tables)
    ]
    return np.concatenate(parts, axis=1)


class _Scores(torch.autograd.Function):
    """`_priced`, with its gradient."""

    @staticmethod
    def forward(ctx: Any, prices: Tensor, crowding: Tensor, tables: list[Outcomes]) -> Tensor:
        ctx.tables, ctx.places = tables, len(prices)
        return torch.as_tensor(_priced(prices.detach().numpy(), crowding.detach().numpy(), tables))

    @staticmethod
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor, Tensor, None]:
        parts = [
            table.worth_gradient(slopes.numpy()[:, part], ctx.places)
            for table, part in _columns(ctx.tables)
        ]
        prices, crowding = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
        return torch.as_tensor(prices), torch.as_tensor(crowding), None
