"""A policy that scores every action with the same weights, so that it fits a cell of any size."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.base import Array
from agents.learned.features import (
    ACTION_FEATURES,
    BACKLOG_FREE,
    CONTEXT_FEATURES,
    features,
    rate_unit,
)
from marc_env import InputError, Scenario
from marc_env.links import users_in
from marc_env.observation import require_plain

_BARRED = -1e8
# The backlogs, in units, around which the critic's curves level off.
_SCALES = torch.tensor([1.0, 3.0, 10.0, 30.0, 100.0])[:, None]


def rules_of(scenario: Scenario) -> dict[str, Any]:
    """What `ScorerPolicy` is told of a scenario: the rules of a slot, nothing of the channel."""
    return scenario.rules()


def require_rules(cell: Scenario, action_space: spaces.Discrete) -> None:
    """Refuse a scorer whose `rules` are not those of the environment that it is given."""
    played = getattr(action_space, "rules", cell.rules())
    if played != cell.rules() or action_space.n != len(cell.actions):
        raise InputError(
            f"the scorer got the rules {cell.rules()}, with {len(cell.actions):,} actions, but the "
            f"environment has {played} and {action_space.n:,}: pass rules_of(env.scenario)"
        )


def _mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    linear = [nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)]
    for layer, gain in zip(linear, (1.0, 1.0, 0.01), strict=True):
        ActorCriticPolicy.init_weights(layer, gain)
    return nn.Sequential(linear[0], nn.Tanh(), linear[1], nn.Tanh(), linear[2])


class ScorerPolicy(ActorCriticPolicy):
    """`PPO(ScorerPolicy, env, policy_kwargs={"rules": rules_of(scenario)})`, on the CPU.

    An action's score is a weighted sum of its features and of a few hidden units made from them.
    A small network sets the weights from the context, once a slot; it starts out indifferent to
    all actions. An A2 that is not eligible is never picked, so no mask needs to be passed.

    Args:
        rules: from `rules_of`. The number of users follows from the observation space.
        width: of the two networks that read the context.
        hidden: units per action.
    """

    unit: Tensor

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
        self.settings: dict[str, Any] = {"rules": rules, "width": width, "hidden": hidden}
        # Before the backlog, and the clock if there is one, come the links.
        width = observation_space.shape[0]
        self.cell = Scenario(gains_db=[0.0] * (width - (1 if users_in(width - 1) else 2)), **rules)
        require_rules(self.cell, action_space)
        super().__init__(observation_space, action_space, lr_schedule, **keywords)

    def _build(self, lr_schedule: Schedule) -> None:
        width, hidden = self.settings["width"], self.settings["hidden"]
        self.register_buffer("unit", torch.zeros(()))  # 0 until `calibrate`
        self.mix = nn.Parameter(0.5 * torch.randn(hidden, ACTION_FEATURES))
        self.shift = nn.Parameter(0.5 * torch.randn(hidden, 1))
        self.sharpness = nn.Parameter(torch.zeros(()))
        self.weigher = _mlp(CONTEXT_FEATURES, width, ACTION_FEATURES + hidden)
        self.critic = _mlp(BACKLOG_FREE, width, 2 + len(_SCALES))
        keywords = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **keywords)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self.settings

    def calibrate(self, obs: Array) -> None:
        """Fix the scale of the rates from training observations. The first update does, if not."""
        self.unit.fill_(rate_unit(self.cell, obs))

    def _read(self, obs: Any) -> list[Tensor]:
        if torch.jit.is_tracing() or torch.compiler.is_exporting():
            raise InputError(
                "the scorer cannot be traced or exported: it works out the rates in NumPy, so the "
                "result would be a constant. Export an MLP (--algo ppo), or use agents.load"
            )
        values = obs.cpu().float().numpy()
        require_plain(values)
        # An untrained scorer keeps nothing of what it is shown, which may be held-out data.
        found = features(self.cell, values, float(self.unit) or rate_unit(self.cell, values))
        return [torch.as_tensor(part, device=obs.device) for part in found]

    def _scores(self, actions: Tensor, context: Tensor, eligible: Tensor) -> Tensor:
        """Logits of shape (actions, batch). The batch stays on the fast axis throughout."""
        weights = self.weigher(context).T.contiguous()[:, None] * (10 * (3 * self.sharpness).exp())
        hidden = torch.addmm(self.shift, self.mix, actions.flatten(1)).relu_()
        scores = (actions * weights[:ACTION_FEATURES]).sum(0)
        scores += (hidden.view(-1, *scores.shape) * (0.3 * weights[ACTION_FEATURES:])).sum(0)
        return torch.where(eligible, scores, _BARRED)

    def _value(self, context: Tensor, backlog: Tensor) -> Tensor:
        """A level, plus a learned mix of saturating curves of the backlog.

        A bit is then worth between 0 and 1, and less in a fuller buffer. A free-form critic can
        settle on a constant worth that is too high, and the backlog then runs away.
        """
        output = self.critic(context[:, :BACKLOG_FREE]).T.contiguous()
        scales = _SCALES.to(backlog.device)
        curves = scales * torch.tanh(backlog / scales)
        mixed = (output[1:].softmax(0)[1:] * curves).sum(0)  # the share left out is worth nothing
        return ((float(self.unit) or 1.0) * (3 * output[0] + mixed))[:, None]

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        actions, context, eligible, backlog = self._read(obs)
        log_probs = self._scores(actions, context, eligible).log_softmax(0)
        chosen = _select(log_probs, deterministic)
        return chosen, self._value(context, backlog), log_probs.gather(0, chosen[None])[0]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self.unit:
            self.calibrate(obs.cpu().float().numpy())
        described, context, eligible, backlog = self._read(obs)
        log_probs = self._scores(described, context, eligible).log_softmax(0)
        floored = log_probs.clamp(min=-30)  # exp is slow where it underflows
        entropy = -(floored.exp() * floored).sum(0)
        return self._value(context, backlog), log_probs.gather(0, actions[None])[0], entropy

    def predict_values(self, obs: Any) -> Tensor:
        _, context, _, backlog = self._read(obs)
        return self._value(context, backlog)

    def get_distribution(self, obs: Any) -> Distribution:
        return self.action_dist.proba_distribution(self._scores(*self._read(obs)[:3]).T)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return _select(self._scores(*self._read(observation)[:3]), deterministic)


def _select(logits: Tensor, deterministic: bool) -> Tensor:
    if deterministic:
        return logits.max(0).indices
    cumulative = logits.softmax(0).cumsum(0)
    return (cumulative < (1 - torch.rand_like(cumulative[-1])) * cumulative[-1]).sum(0)
