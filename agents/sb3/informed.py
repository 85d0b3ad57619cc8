"""The base of the model-informed policies, which know the transition model, and its helpers."""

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
from agents.scoring.rollout.model_checks import model_of
from marc_env import InputError, Scenario
from marc_env.cell.layout import require_plain

_INELIGIBLE_LOGIT = -1e8
# The backlogs, in multiples of a typical rate, around which a critic's curves level off.
_SCALES = np.array([1, 3, 10, 30, 100], np.float32)
CURVE_INPUTS = 1 + len(_SCALES)


def mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    """Build a network with two hidden tanh layers of `width`, whose outputs start near 0."""
    linear = [nn.Linear(inputs, width), nn.Linear(width, width), nn.Linear(width, outputs)]
    for layer, gain in zip(linear, (1.0, 1.0, 0.01), strict=True):
        ActorCriticPolicy.init_weights(layer, gain)
    return nn.Sequential(linear[0], nn.Tanh(), linear[1], nn.Tanh(), linear[2])


def saturating_worth(mix: Values, backlog: Values) -> Values:
    """Return a backlog's value, as a mixture of concave curves that level off.

    `backlog` has any shape (…), and `mix` (CURVE_INPUTS, …) holds the mixture's logits. A bit's
    marginal value is then between 0 and 1, and less in a fuller buffer. A free-form critic can
    settle on a constant marginal value that is too high, and the backlog then runs away.
    """
    scales = like(backlog, _SCALES[:, None])
    curves = scales * library_of(backlog).tanh(backlog.reshape(-1) / scales)
    curves = curves.reshape(-1, *backlog.shape)
    return (softmax(mix)[1:] * curves).sum(0)  # the first weight is that of a curve at 0


class InformedPolicy(ActorCriticPolicy):
    """A model-informed actor-critic: one set of weights scores every action from what it does.

    It never picks an ineligible store action (a sender's relay link is no better than its direct
    link), unless that can save energy. A subclass writes its arithmetic with `agents.sb3.arrays`,
    which runs in torch where gradients are wanted, and otherwise in NumPy.

    Attributes:
        settings: the subclass's own arguments.
        cell: a scenario with the environment's rules and layout, but not its channel.
        unit: the size of a typical rate, and 0 until `calibrate`.
        checks_reward: whether training warns of a reward other than the scenario's.
    """

    unit: Tensor
    checks_reward = True
    refuses_normalised = True  # tells scoring that normalised observations raise an error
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
        actual = getattr(action_space, "rules", cell.rules())
        if actual != cell.rules() or action_space.n != len(cell.actions):
            raise InputError(
                f"the scorer got the rules {cell.rules()}, with {len(cell.actions):,} actions, but "
                f"the environment has {actual} and {action_space.n:,}: pass rules_of(env.scenario)"
            )
        self.cell = cell
        self.settings = settings
        super().__init__(observation_space, action_space, lr_schedule, **keywords)

    @abstractmethod
    def _build_networks(self) -> None:
        """Create the actor's and the critic's layers and parameters."""

    @abstractmethod
    def calibrate(self, obs: Array) -> None:
        """Fix the scale of the networks' inputs. If nothing calls this, the first update does.

        Args:
            obs: typical training observations, (batch, width).
        """

    @abstractmethod
    def _features(self, obs: Array, kind: Values) -> Any:
        """Compute the networks' input features from observations, as arrays or tensors like `kind`.

        Until `calibrate` has fixed the features' scale, each call takes it from its own `obs`.
        """

    @abstractmethod
    def _scores(self, inputs: Any) -> tuple[Values, Values]:
        """Return each action's logit and whether it is allowed, both (actions, batch)."""

    @abstractmethod
    def _value(self, inputs: Any) -> Values:
        """Return the critic's value of each state, divided by the typical rate `unit`, (batch,)."""

    def _build(self, lr_schedule: Schedule) -> None:
        """Create the networks and their optimiser, in place of SB3's usual MLP."""
        self.register_buffer("unit", torch.zeros(()))
        self._build_networks()
        keywords = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **keywords)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        """Return the arguments that SB3 saves to rebuild the policy, with the subclass's own."""
        return super()._get_constructor_parameters() | self.settings

    def set_training_mode(self, mode: bool) -> None:
        """Set training or evaluation mode, and warn if training uses a custom reward.

        The policy assumes the scenario's own reward. That is checked before updates 1, 2, 4, 8, ….

        Args:
            mode: True for training, which SB3 sets before each update.
        """
        super().set_training_mode(mode)
        if not (mode and self.checks_reward):
            return
        self._updates += 1
        is_power_of_two = self._updates.bit_count() == 1
        if not is_power_of_two:
            return
        model = model_of(self)
        if model is not None:
            check_reward(model)
            self.checks_reward = not hasattr(model, "marc_reward_warning")

    def choose(self, obs: Array, deterministic: bool) -> Array:
        """Choose actions as `predict` does, but in NumPy and without its conversions and checks.

        Args:
            obs: unnormalised observations, (batch, width).
            deterministic: take the best action, and do not sample one.

        Returns:
            The actions' numbers, (batch,).
        """
        with _no_numpy_warnings():
            logits = self._logits(self._features(obs, obs))
            return logits.argmax(0) if deterministic else _draw(softmax(logits))

    def _read(self, obs: Any) -> Any:
        """Return the features of observations: tensors if gradients are enabled, or else arrays."""
        values = _plain_observations(obs)
        return self._features(values, obs if torch.is_grad_enabled() else values)

    def _logits(self, inputs: Any) -> Values:
        """Return the logits, (actions, batch), with a very low one for each ineligible action."""
        scores, eligible = self._scores(inputs)
        return library_of(scores).where(eligible, scores, _INELIGIBLE_LOGIT)

    def _values(self, inputs: Any) -> Values:
        """Return the critic's values on the scale of the reward, (batch, 1)."""
        return ((float(self.unit) or 1.0) * self._value(inputs))[:, None]

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Run the actor and the critic, as SB3 does at each step of a rollout.

        Args:
            obs: the observations, (batch, width).
            deterministic: take the best action, and do not sample one.

        Returns:
            The actions, the states' values, and the actions' log-probabilities.
        """
        with _no_numpy_warnings():
            inputs = self._read(obs)
            values = self._values(inputs)
            logits = like(obs, self._logits(inputs))
        log_probs = logits.log_softmax(0)
        if deterministic:
            chosen = logits.max(0).indices
        else:
            chosen = like(obs, _draw(logits.softmax(0).numpy(force=True)))
        return chosen, like(obs, values), log_probs.gather(0, chosen[None])[0]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Evaluate the actions of a rollout under the current weights, for an update.

        Args:
            obs: the observations, (batch, width). If they are (groups, copies, width), as from
                `CopiesBuffer`, each value is relative to its group's mean.
            actions: the actions that were taken, (batch,).

        Returns:
            The states' values, the actions' log-probabilities, and the policy's entropies.
        """
        rows = obs.flatten(0, -2)
        if not self.unit:
            self.calibrate(rows.cpu().float().numpy())
        inputs = self._features(_plain_observations(rows), rows)
        values = self._values(inputs)
        if obs.ndim == 3:
            groups = values.view(obs.shape[:2])
            values = (groups - groups.mean(1, keepdim=True)).view(-1, 1)
        log_probs = self._logits(inputs).log_softmax(0)
        floored = log_probs.clamp(min=-30)  # exp is slow where it underflows
        entropy = -(floored.exp() * floored).sum(0)
        return values, log_probs.gather(0, actions[None])[0], entropy

    def predict_values(self, obs: Any) -> Tensor:
        """Run the critic alone.

        Args:
            obs: the observations, (batch, width).

        Returns:
            The states' values, (batch, 1).
        """
        with _no_numpy_warnings():
            return like(obs, self._values(self._read(obs)))

    def get_distribution(self, obs: Any) -> Distribution:
        """Run the actor alone.

        Args:
            obs: the observations, (batch, width).

        Returns:
            The categorical distribution of the action, for each observation.
        """
        with _no_numpy_warnings():
            logits = like(obs, self._logits(self._read(obs)))
        return self.action_dist.proba_distribution(logits.T)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        """Return the chosen actions as a tensor, for SB3's `predict`."""
        return like(observation, self.choose(_plain_observations(observation), deterministic))


def _plain_observations(obs: Tensor) -> Array:
    """Convert observations to NumPy. Raise `InputError` if normalised, or if torch is tracing."""
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        raise InputError(
            "the scorer cannot be traced or exported: it works out the rates in NumPy, so the "
            "result would be a constant. Export an MLP (--algo ppo), or use agents.load"
        )
    values = obs.cpu().float().numpy()
    require_plain(values)
    return values


def _no_numpy_warnings() -> np.errstate:
    """Return a context that silences NumPy's floating-point warnings.

    NumPy would warn at each step of a run that diverges, before the run stops and says so.
    """
    return np.errstate(all="ignore")


def _draw(probabilities: Array) -> Array:
    """Sample an action from each column of (actions, batch), with the torch generator SB3 seeds."""
    cumulative = probabilities.cumsum(0)
    uniform = 1 - torch.rand(probabilities.shape[1]).numpy()  # in (0, 1]
    return (cumulative < uniform * cumulative[-1]).sum(0)
