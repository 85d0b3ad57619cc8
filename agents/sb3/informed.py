"""What the policies share that are told the rules of a slot."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.base import Array
from agents.sb3.arrays import Values, library_of, like, softmax
from agents.sb3.reward_check import check_reward
from agents.scoring.model_checks import model_of
from marc_env import InputError, Scenario
from marc_env.cell.layout import require_plain

_BARRED = -1e8
# The backlogs, in units, around which a critic's curves level off.
_SCALES = np.array([1, 3, 10, 30, 100], np.float32)
CURVE_INPUTS = 1 + len(_SCALES)


def mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Two hidden layers, with outputs that start near 0."""
    linear = [nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)]
    for layer, gain in zip(linear, (1.0, 1.0, 0.01), strict=True):
        ActorCriticPolicy.init_weights(layer, gain)
    return nn.Sequential(linear[0], nn.Tanh(), linear[1], nn.Tanh(), linear[2])


def saturating_worth(mix: Values, backlog: Values) -> Values:
    """The worth of a backlog (…) as a `mix` (CURVE_INPUTS, …) of curves that level off.

    A bit is then worth between 0 and 1, and less in a fuller buffer. A free-form critic can settle
    on a constant worth that is too high, and the backlog then runs away.
    """
    scales = like(backlog, _SCALES[:, None])
    curves = scales * library_of(backlog).tanh(backlog.reshape(-1) / scales)
    curves = curves.reshape(-1, *backlog.shape)
    return (softmax(mix)[1:] * curves).sum(0)  # the share left out is worth nothing


class InformedPolicy(ActorCriticPolicy):
    """Scores all actions with the same weights, and never picks an A2 that is not eligible.

    A subclass writes its arithmetic with `agents.sb3.arrays`. It runs in torch where gradients are
    wanted, and otherwise in NumPy.

    Attributes:
        settings: the subclass's own arguments.
        cell: a scenario with the environment's rules and layout, but not its channel.
        unit: the size of a typical rate, and 0 until `calibrate`.
        checks_reward: whether training warns of a reward other than the delivered bits.
    """

    unit: Tensor
    checks_reward = True
    refuses_normalised = True  # how scoring knows that it does
    _updates = 0

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        cell: Scenario,
        settings: dict[str, Any],
        **keywords: Any,
    ) -> None:
        played = getattr(action_space, "rules", cell.rules())
        if played != cell.rules() or action_space.n != len(cell.actions):
            raise InputError(
                f"the scorer got the rules {cell.rules()}, with {len(cell.actions):,} actions, but "
                f"the environment has {played} and {action_space.n:,}: pass rules_of(env.scenario)"
            )
        self.cell, self.settings = cell, settings
        super().__init__(observation_space, action_space, lr_schedule, **keywords)

    @abstractmethod
    def _build_networks(self) -> None: ...

    @abstractmethod
    def calibrate(self, obs: Array) -> None:
        """Fix the scale of the inputs from training observations. The first update does, if not."""

    @abstractmethod
    def _features(self, obs: Array, kind: Values) -> Any:
        """What the networks take, `like` that `kind`.

        Before `calibrate` they take their scale from `obs`, and nothing of it is kept.
        """

    @abstractmethod
    def _scores(self, found: Any) -> tuple[Values, Values]:
        """Logits and eligibility, (actions, batch). The batch stays on the fast axis throughout."""

    @abstractmethod
    def _value(self, found: Any) -> Values:
        """In units, (batch,)."""

    def _build(self, lr_schedule: Schedule) -> None:
        self.register_buffer("unit", torch.zeros(()))
        self._build_networks()
        keywords = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **keywords)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | self.settings

    def set_training_mode(self, mode: bool) -> None:
        """SB3 calls this before each update. The reward is checked at the 1st, 2nd, 4th, 8th, …"""
        super().set_training_mode(mode)
        if mode and self.checks_reward:
            self._updates += 1
            if self._updates.bit_count() == 1 and (model := model_of(self)) is not None:
                check_reward(model)
                self.checks_reward = not hasattr(model, "marc_reward_warning")

    def choose(self, obs: Array, deterministic: bool) -> Array:
        """`predict` without its conversions, for a batch that `require_plain` has passed."""
        with _quietly():
            logits = self._logits(self._features(obs, obs))
            return logits.argmax(0) if deterministic else _draw(softmax(logits))

    def _read(self, obs: Any) -> Any:
        values = _plain(obs)
        return self._features(values, obs if torch.is_grad_enabled() else values)

    def _logits(self, found: Any) -> Values:
        scores, eligible = self._scores(found)
        return library_of(scores).where(eligible, scores, _BARRED)

    def _values(self, found: Any) -> Values:
        return ((float(self.unit) or 1.0) * self._value(found))[:, None]

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        with _quietly():
            found = self._read(obs)
            values, logits = self._values(found), like(obs, self._logits(found))
        log_probs = logits.log_softmax(0)
        if deterministic:
            chosen = logits.max(0).indices
        else:
            chosen = like(obs, _draw(logits.softmax(0).numpy(force=True)))
        return chosen, like(obs, values), log_probs.gather(0, chosen[None])[0]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Given (groups, copies, width), as by `CopiesBuffer`, values are relative to a group's."""
        rows = obs.flatten(0, -2)
        if not self.unit:
            self.calibrate(rows.cpu().float().numpy())
        found = self._features(_plain(rows), rows)
        values = self._values(found)
        if obs.ndim == 3:
            groups = values.view(obs.shape[:2])
            values = (groups - groups.mean(1, keepdim=True)).view(-1, 1)
        log_probs = self._logits(found).log_softmax(0)
        floored = log_probs.clamp(min=-30)  # exp is slow where it underflows
        entropy = -(floored.exp() * floored).sum(0)
        return values, log_probs.gather(0, actions[None])[0], entropy

    def predict_values(self, obs: Any) -> Tensor:
        with _quietly():
            return like(obs, self._values(self._read(obs)))

    def get_distribution(self, obs: Any) -> Distribution:
        with _quietly():
            logits = like(obs, self._logits(self._read(obs)))
        return self.action_dist.proba_distribution(logits.T)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return like(observation, self.choose(_plain(observation), deterministic))


def _plain(obs: Tensor) -> Array:
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        raise InputError(
            "the scorer cannot be traced or exported: it works out the rates in NumPy, so the "
            "result would be a constant. Export an MLP (--algo ppo), or use agents.load"
        )
    values = obs.cpu().float().numpy()
    require_plain(values)
    return values


def _quietly() -> np.errstate:
    """NumPy would warn at each step of a run that diverges, before the run stops and says so."""
    return np.errstate(all="ignore")


def _draw(chances: Array) -> Array:
    """An action for each column, by torch's generator, which SB3 seeds."""
    cumulative = chances.cumsum(0)
    return (cumulative < (1 - torch.rand(chances.shape[1]).numpy()) * cumulative[-1]).sum(0)
