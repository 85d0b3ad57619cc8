"""The scorer of the paper's model: one relay, and no deadline."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from torch import nn

from agents.base import Array
from agents.sb3.arrays import Values, affine, library_of, like, through
from agents.sb3.features import (
    ACTION_FEATURES,
    BACKLOG_FREE,
    CONTEXT_FEATURES,
    Features,
    features,
    rate_unit,
)
from agents.sb3.informed import CURVE_INPUTS, InformedPolicy, mlp, saturating_worth
from marc_env import InputError, Scenario
from marc_env.cell.links import users_in
from marc_env.theory import coverage


def rules_of(scenario: Scenario) -> dict[str, Any]:
    """What a scorer is told of a scenario: the rules of a slot, nothing of the channel."""
    return scenario.rules()


class ScorerPolicy(InformedPolicy):
    """`PPO(ScorerPolicy, env, policy_kwargs={"rules": rules_of(scenario)})`, on the CPU.

    An action's score is a weighted sum of its features and of a few hidden units made from them.
    A small network sets the weights from the context, once a slot; it starts out indifferent to
    all actions. An A2 that is not eligible is never picked, so no mask needs to be passed.

    The features are the bits that an action moves, whoever sent them, so it is built for throughput
    alone. Under another reward it warns: use a plain learner, such as `PPO("MlpPolicy", env)`.

    Args:
        rules: from `rules_of`. The number of users follows from the observation space.
        width: of the two networks that read the context.
        hidden: units per action.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        rules: dict[str, Any],
        width: int = 32,
        hidden: int = 8,
        **keywords: Any,
    ) -> None:
        if others := [name for name in rules if name not in coverage.PAPER]:
            raise InputError(
                f"ScorerPolicy, and a run that trained it, do not cover {' or '.join(others)}: "
                "use PricePolicy, as marc train does on such a scenario"
            )
        # Before the backlog, and the clock if there is one, come the links.
        entries = observation_space.shape[0]
        cell = Scenario(gains_db=[0.0] * (entries - (1 if users_in(entries - 1) else 2)), **rules)
        settings = {"rules": rules, "width": width, "hidden": hidden}
        super().__init__(observation_space, action_space, lr_schedule, cell, settings, **keywords)

    def _build_networks(self) -> None:
        width, hidden = self.settings["width"], self.settings["hidden"]
        self.mix = nn.Parameter(0.5 * torch.randn(hidden, ACTION_FEATURES))
        self.shift = nn.Parameter(0.5 * torch.randn(hidden, 1))
        self.sharpness = nn.Parameter(torch.zeros(()))
        self.weigher = mlp(CONTEXT_FEATURES, width, ACTION_FEATURES + hidden)
        self.critic = mlp(BACKLOG_FREE, width, 1 + CURVE_INPUTS)

    def calibrate(self, obs: Array) -> None:
        self.unit.fill_(rate_unit(self.cell, obs))

    def _features(self, obs: Array, kind: Values) -> Any:
        found = features(self.cell, obs, float(self.unit) or rate_unit(self.cell, obs))
        return Features(*(like(kind, part) for part in found))

    def _scores(self, found: Any) -> tuple[Values, Values]:
        actions, xp = found.actions, library_of(found.actions)
        sharpness = 10 * xp.exp(3 * like(actions, self.sharpness))
        weights = through(self.weigher, found.context.T)[:, None] * sharpness
        hidden = affine(self.mix, self.shift, actions.reshape(ACTION_FEATURES, -1)).clip(min=0)
        scores = (actions * weights[:ACTION_FEATURES]).sum(0)
        scores += (hidden.reshape(-1, *scores.shape) * (0.3 * weights[ACTION_FEATURES:])).sum(0)
        return scores, found.eligible

    def _value(self, found: Any) -> Values:
        output = through(self.critic, found.context.T[:BACKLOG_FREE])
        return 3 * output[0] + saturating_worth(output[1:], found.backlog)
