"""The scorer of any scenario: it learns what a bit is worth in each place, with each deadline."""

from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.base import Array
from agents.sb3.features import rate_unit
from agents.sb3.informed import CURVE_INPUTS, InformedPolicy, mlp, saturating_worth
from agents.sb3.places import BACKLOG_FREE, PLACE_FEATURES, Places, describe_places
from marc_env import InputError, Scenario
from marc_env.cell.layout import Layout, Observation
from marc_env.rules.action_outcomes import Outcomes, batch_limit, outcomes


class _Prices(NamedTuple):
    """The price network's outputs, each (places, batch).

    All start near 0. The factors that they are given below set how fast each one learns.
    """

    level: Tensor  # the log-odds of a bit's worth
    crowding: Tensor  # how fast that worth falls as the queue grows
    patience: Tensor  # how it grows with the slots that a bit has left
    horizon: Tensor  # the log of the slots over which it fades before the deadline
    queueing: Tensor  # how it falls with the bits that are served first
    caution: Tensor  # how much of a risky A2 into this relay is written off


class PricePolicy(InformedPolicy):
    """`PPO(PricePolicy, env, policy_kwargs={"rules": rules_of(scenario), "users": M})`, on the CPU.

    An action's score is its reward plus the worth of what it leaves in each queue. One small
    network sets each place's prices from its own links and queue, so the weights fit any number of
    users and relays, and any deadline.

    That reward is worked out from the rules of a slot, so this maximises throughput whatever it is
    paid. Under another reward it warns: use a plain learner, such as `PPO("MlpPolicy", env)`.

    Args:
        rules: from `rules_of`.
        users: how many the cell has.
        width: of the two networks, which set the prices and the critic's values.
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
        **keywords: Any,
    ) -> None:
        cell = Scenario(gains_db=[0.0] * Layout(users, rules.get("relays", 1)).links, **rules)
        if observation_space.shape[0] - cell.layout.width not in (0, 1):  # the clock is one more
            raise InputError(
                f"{users} users with the rules {rules} have observations of {cell.layout.width} "
                f"entries, not {observation_space.shape[0]}"
            )
        settings = {"rules": rules, "users": users, "width": width}
        super().__init__(observation_space, action_space, lr_schedule, cell, settings, **keywords)

    def _build_networks(self) -> None:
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

    def _features(self, obs: Array) -> Any:
        unit, usual = (float(self.unit), self.usual.numpy()) if self.unit else self._scale_of(obs)
        return describe_places(self.cell, obs, unit, usual), unit

    def _scores(self, found: tuple[Places, float]) -> tuple[Tensor, Tensor]:
        places, unit = found
        own = _Prices(*_by_place(self.pricer, places.features))
        odds = 3 * own.level[:, None]
        if self.cell.deadline:
            queues = torch.as_tensor(places.queues)
            ahead = (queues.cumsum(1) - queues).log1p()  # the bits that are served before an entry
            log_left = self._slots_left().clamp(min=1).log()
            odds = odds + own.patience[:, None] * log_left + own.queueing[:, None] * ahead
            prices = torch.sigmoid(odds) * self._lasting(own.horizon)
        else:
            prices = torch.sigmoid(odds)
        tables = [outcomes(self.cell, part) for part in _parts(places.seen, batch_limit(self.cell))]
        scores = _Scores.apply(prices, 0.3 * own.crowding / unit, tables) / unit

        actions = self.cell.actions
        direct, store, forward = scores.split([s.stop - s.start for s in actions.span.values()])
        risk = torch.as_tensor(actions.store_senders @ places.risk)  # (relays, its A2s, batch)
        kept = 1 - own.caution[self.cell.layout.queued_users :, None] * risk
        scores = torch.cat([direct, store * kept.flatten(0, 1), forward])
        scores = scores * (10 * (3 * self.sharpness).exp())
        return scores, torch.as_tensor(np.hstack([table.eligible for table in tables]))

    def _value(self, found: tuple[Places, float]) -> Tensor:
        places, _ = found
        features, queues = places.features, torch.as_tensor(places.queues)
        if not self.cell.deadline:  # there the backlog is unbounded: see `saturating_worth`
            features = features * (np.arange(PLACE_FEATURES) < BACKLOG_FREE)[:, None, None]
        output = _by_place(self.critic, features)
        lasting = (queues * self._lasting(output[1]) if self.cell.deadline else queues).sum(1)
        return 3 * output[0].mean(0) + saturating_worth(output[2:], lasting).sum(0)

    def _slots_left(self) -> Tensor:
        return torch.arange(self.cell.layout.depth, dtype=torch.float32)[:, None]

    def _lasting(self, horizon: Tensor) -> Tensor:
        """The share of its worth that a bit keeps with k slots left, (places, depth, batch)."""
        return -torch.expm1(-self._slots_left() * torch.exp(-horizon.clamp(-4, 8))[:, None])


def _by_place(network: nn.Sequential, features: Array) -> Tensor:
    """(inputs, places, batch) → (outputs, places, batch)."""
    values = torch.as_tensor(features).flatten(1)
    for layer in network:  # by hand, so that the batch stays on the fast axis
        if isinstance(layer, nn.Linear):
            values = torch.addmm(layer.bias[:, None], layer.weight, values)
        else:
            values = values.tanh_()
    return values.view(-1, *features.shape[1:])


def _parts(seen: Observation, size: int) -> list[Observation]:
    starts = range(0, len(seen.snr), size)
    return [seen._replace(values=seen.values[start : start + size]) for start in starts]


class _Scores(torch.autograd.Function):
    """Each action's reward plus `Outcomes.worth`, for a batch that comes as several tables."""

    @staticmethod
    def forward(ctx: Any, prices: Tensor, crowding: Tensor, tables: list[Outcomes]) -> Tensor:
        ctx.tables, ctx.places = tables, len(prices)
        ctx.cuts = np.cumsum([table.delivered.shape[1] for table in tables[:-1]], dtype=int)
        given = (np.split(x.detach().numpy(), ctx.cuts, axis=-1) for x in (prices, crowding))
        parts = [t.delivered + t.worth(p, c) for t, p, c in zip(tables, *given, strict=True)]
        return torch.as_tensor(np.hstack(parts))

    @staticmethod
    def backward(ctx: Any, slopes: Tensor) -> tuple[Tensor, Tensor, None]:
        split = zip(ctx.tables, np.split(slopes.numpy(), ctx.cuts, axis=-1), strict=True)
        parts = [table.worth_gradient(slope, ctx.places) for table, slope in split]
        prices, crowding = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
        return torch.as_tensor(prices), torch.as_tensor(crowding), None
