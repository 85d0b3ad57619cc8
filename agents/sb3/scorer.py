"""`ScorerPolicy`: model-informed PPO for the paper's model, with one relay and no deadline."""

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
from marc_env.scenario.keywords import PAPER


def rules_of(scenario: Scenario) -> dict[str, Any]:
    """Return the settings of a scenario's transition model, which a model-informed policy takes.

    Args:
        scenario: the scenario to train on.

    Returns:
        The keywords that decide what an action does. They say nothing of the channel.
    """
    return scenario.rules()


class ScorerPolicy(InformedPolicy):
    """A policy for model-informed PPO on the paper's model, with one relay and no deadline.

    Use it as `PPO(ScorerPolicy, env, policy_kwargs={"rules": rules_of(scenario)})`, on the CPU.

    An action's logit is a weighted sum of its features and of a few hidden units made from them. A
    small network sets the weights from the slot's overall features, once a slot; it starts out
    indifferent to all actions. An ineligible store action (a sender's relay link is no better than
    its direct link) is never picked, so no mask needs to be passed.

    The features are the bits that an action moves, whoever sent them, so it is built for throughput
    alone. Under another reward it warns: use a plain learner, such as `PPO("MlpPolicy", env)`.

    Args:
        observation_space: the environment's, which SB3 passes. It tells the number of users.
        action_space: the environment's, which SB3 passes.
        lr_schedule: the learning rate's schedule, which SB3 passes.
        rules: the transition model's settings, from `rules_of(scenario)`.
        width: the width of the two networks that read the context.
        hidden: the hidden units per action.
        **keywords: further arguments of SB3's `ActorCriticPolicy`.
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
        uncovered = [name for name in rules if name not in PAPER]
        if uncovered:
            raise InputError(
                f"ScorerPolicy, and a run that trained it, do not cover {' or '.join(uncovered)}: "
                "use PricePolicy, as marc train does on such a scenario"
            )
        # An observation holds the links, the backlog, and perhaps the time feature.
        links = observation_space.shape[0] - 1
        if not users_in(links):  # no number of users has so many links: one is the time feature
            links -= 1
        cell = Scenario(gains_db=[0.0] * links, **rules)
        settings = {"rules": rules, "width": width, "hidden": hidden}
        super().__init__(observation_space, action_space, lr_schedule, cell, settings, **keywords)

    def _build_networks(self) -> None:
        """Create the actions' hidden layer, the network that weighs features, and the critic."""
        width = self.settings["width"]
        hidden = self.settings["hidden"]
        self.mix = nn.Parameter(0.5 * torch.randn(hidden, ACTION_FEATURES))
        self.shift = nn.Parameter(0.5 * torch.randn(hidden, 1))
        self.sharpness = nn.Parameter(torch.zeros(()))
        self.weigher = mlp(CONTEXT_FEATURES, width, ACTION_FEATURES + hidden)
        self.critic = mlp(BACKLOG_FREE, width, 1 + CURVE_INPUTS)

    def calibrate(self, obs: Array) -> None:
        """Store a typical rate, which scales the networks' inputs.

        Args:
            obs: typical training observations, (batch, width).
        """
        self.unit.fill_(rate_unit(self.cell, obs))

    def _features(self, obs: Array, kind: Values) -> Any:
        """Return the observations' `Features`, as tensors or arrays like `kind`."""
        unit = float(self.unit) or rate_unit(self.cell, obs)
        return Features(*(like(kind, part) for part in features(self.cell, obs, unit)))

    def _scores(self, inputs: Any) -> tuple[Values, Values]:
        """Return each action's logit, a weighted sum of its features, and its eligibility."""
        actions = inputs.actions
        library = library_of(actions)
        sharpness = 10 * library.exp(3 * like(actions, self.sharpness))
        weights = through(self.weigher, inputs.context.T)[:, None] * sharpness
        hidden = affine(self.mix, self.shift, actions.reshape(ACTION_FEATURES, -1)).clip(min=0)
        scores = (actions * weights[:ACTION_FEATURES]).sum(0)
        scores += (hidden.reshape(-1, *scores.shape) * (0.3 * weights[ACTION_FEATURES:])).sum(0)
        return scores, inputs.eligible

    def _value(self, inputs: Any) -> Values:
        """Return each state's value: a learned offset for the slot, plus the backlog's value."""
        output = through(self.critic, inputs.context.T[:BACKLOG_FREE])
        return 3 * output[0] + saturating_worth(output[1:], inputs.backlog)
