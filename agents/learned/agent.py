"""A trained model as an agent."""

import contextlib
import functools
import math
import os
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.dqn.policies import DQNPolicy

from agents.base import Agent, Array, slots_left, with_clock
from agents.learned.model_file import ModelFile
from agents.learned.models import borrowed_generator, rebuild_model, told, typical_observations
from agents.learned.run_folder import RunFolder, model_file
from agents.sb3.informed import InformedPolicy
from agents.sb3.prices import PricePolicy
from agents.scoring.arguments import unpack
from agents.support.records import from_description, rules_from, same_channel, table_of
from agents.support.torch_threads import fork_safe_torch
from agents.support.turns import global_generators
from marc_env import InputError, Scenario
from marc_env.envs.observation import HIGH, encode, masks_from
from marc_env.errors import whole

_CHUNK_ACTIONS = 500_000


class LearnedAgent(Agent):
    """A model with its preprocessing: it adds the clock and the masks that it trained with.

    Attributes:
        model: the Stable-Baselines3 model.
        horizon: the episode length that a model with a clock plans for; otherwise None.
    """

    def __init__(self, model: Any, scenario: Scenario, horizon: int | None = None) -> None:
        super().__init__(scenario)
        self.model = model
        self.counts_slots = model.marc["horizon"] is not None
        self.horizon: int | None = model.marc["horizon"]
        if self.counts_slots and horizon is not None:
            self.horizon = whole("horizon", horizon, 1)
        self.trained_under = model.marc.get("wrapper")
        self.ignores_masks = model.marc["algo"] != "maskable_ppo"
        self._read_as = self._cell_as_read()
        self._policy = self._fitted_policy()

    def _cell_as_read(self) -> Scenario:
        """The scenario with placements if the model reads mean SNRs, and otherwise without."""
        cell, trained_on_placements = self.scenario, "placements" in self.model.marc["scenario"]
        if trained_on_placements and cell.placements is None:
            return cell.replace(trace=None, placements=[cell.gains_db])
        if trained_on_placements or isinstance(self.model.policy, PricePolicy):
            return cell
        return cell.placed()

    @fork_safe_torch()
    def _fitted_policy(self) -> Any:
        policy, cell, trained = self.model.policy, self._read_as, self.model.marc["scenario"]
        width = cell.layout.width + self.counts_slots
        if not isinstance(policy, InformedPolicy):
            own = rules_from(trained)
            if own.layout != cell.layout or own.actions.items != cell.actions.items:
                raise InputError(
                    f"this MLP has {policy.action_space.n} outputs and fits only the users, "
                    "relays, K, subsets and queues that it trained on; the scorer fits others"
                )
            return policy
        # Prices rest on the links' usual rates. Those of a trace's held-out rows are not taken.
        # One that trained on placements reads them from each observation.
        other_links = isinstance(policy, PricePolicy) and not trained.get("placements")
        other_links = other_links and (
            policy.cell.layout.link_names != cell.layout.link_names
            or (cell.trace is None and not same_channel(trained, cell))
        )
        same_rules = policy.cell.layout == cell.layout and policy.cell.rules() == cell.rules()
        if same_rules and not other_links:
            return policy
        with borrowed_generator():
            resized = type(policy)(
                spaces.Box(0.0, HIGH, (width,), np.float32),
                spaces.Discrete(len(cell.actions)),
                lambda _: 0.0,
                **policy.settings | told(type(policy), cell),
            )
        weights = policy.state_dict()
        if other_links:
            resized.calibrate(typical_observations(cell))
            weights.update(resized.named_buffers())
        elif cell.layout.placed:
            weights["usual"] = resized.usual  # unused, but of this cell's size
        resized.load_state_dict(weights)
        return resized

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """As `Agent.predict`. MaskablePPO obeys `action_masks`, or else the scenario's own."""
        obs = self._as_observations(observation)
        batch = obs.reshape(-1, self.scenario.layout.width)
        masks = None if action_masks is None else self._as_masks(action_masks, len(batch))
        slot, state = self._count(len(batch), state, episode_start)
        return self.act(batch, slot, deterministic, masks).reshape(obs.shape[:-1]), state

    def act(
        self, obs: Array, slot: Array, deterministic: bool, masks: Array | None = None
    ) -> Array:
        step = max(1, _CHUNK_ACTIONS // len(self.scenario.actions))
        actions = []
        for start in range(0, len(obs), step):
            rows = slice(start, start + step)
            own_masks = None if masks is None else masks[rows]
            actions.append(self._act(obs[rows], slot[rows], deterministic, own_masks))
        return np.concatenate(actions)

    def _as_masks(self, action_masks: ArrayLike, batch: int) -> Array:
        masks = np.asarray(action_masks, np.bool_)
        if masks.size != batch * len(self.scenario.actions):
            raise InputError(
                f"action_masks has the shape {masks.shape}: give {len(self.scenario.actions)} "
                "values for each observation"
            )
        return masks.reshape(batch, -1)

    @functools.cached_property
    def _means(self) -> Array:
        """A fixed scenario's mean SNRs, as a model that trained on placements reads them."""
        return encode(self.scenario.mean_snr)

    def _act(self, obs: Array, slot: Array, deterministic: bool, masks: Array | None) -> Array:
        if self.ignores_masks:
            masks = None
        elif masks is None:
            masks = masks_from(self.scenario, obs)
        layout = self._read_as.layout
        if layout.width > obs.shape[1]:
            obs = np.hstack([obs, np.broadcast_to(self._means, (len(obs), layout.links))])
        return self._choose(obs[:, : layout.width], slot, deterministic, masks)

    @fork_safe_torch()
    def _choose(self, obs: Array, slot: Array, deterministic: bool, masks: Array | None) -> Array:
        if self.horizon is not None:
            # In a longer episode than it knows, the end looks as far off as it ever has.
            left = np.minimum(slots_left(self.horizon, slot), self.model.marc["horizon"] - 1)
            obs = with_clock(obs, left)
        with contextlib.nullcontext() if deterministic else global_generators():
            if isinstance(self._policy, InformedPolicy):
                return self._policy.choose(obs, deterministic)
            if deterministic:
                return _best_actions(self._policy, obs, masks)
            keywords = {} if masks is None else {"action_masks": masks}
            return self._policy.predict(obs, deterministic=False, **keywords)[0]


class WrappedAgent(LearnedAgent):
    """A model that trained on a wrapper's observations, and takes those."""

    reads_plain = False

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one observation."""
        return tuple(self.model.marc["observation_shape"])

    def _cell_as_read(self) -> Scenario:
        return self.scenario

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, ...] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Array, tuple[Array, ...] | None]:
        """As `Agent.predict`. MaskablePPO needs the environment's `action_masks()`."""
        obs, shape = np.asarray(observation, np.float32), self.shape
        leading = obs.shape[: obs.ndim - len(shape)]
        if obs.shape[len(leading) :] != shape or len(leading) > 1:
            raise InputError(
                f"the observation has the shape {obs.shape}, but this agent trained under "
                f"{self.trained_under}, where one has the shape {shape}"
            )
        batch, masks = obs.reshape(-1, math.prod(shape)), None
        if not self.ignores_masks:
            if action_masks is None:
                raise InputError("pass action_masks=env.unwrapped.action_masks() to predict")
            masks = self._as_masks(action_masks, len(batch))
        slot, state = self._count(len(batch), state, episode_start)
        return self._choose(batch, slot, deterministic, masks).reshape(leading), state


def agent_of(model: Any, scenario: Scenario, horizon: int | None = None) -> LearnedAgent:
    """A model of ours as an agent for a scenario."""
    kind = WrappedAgent if "observation_shape" in model.marc else LearnedAgent
    return kind(model, scenario, horizon)


def _best_actions(policy: Any, obs: Array, masks: Array | None) -> Array:
    """What an MLP's deterministic `predict` gives, which spends most of its time around the MLP."""
    with torch.no_grad():
        inputs = torch.from_numpy(obs.astype(np.float32))  # a copy, which is writeable
        if isinstance(policy, DQNPolicy):
            scores = policy.q_net.q_net(inputs).numpy()
        else:
            scores = policy.action_net(policy.mlp_extractor.forward_actor(inputs)).numpy()
    return (scores if masks is None else np.where(masks, scores, -np.inf)).argmax(axis=1)


def load(
    run: str | os.PathLike[str], scenario: Scenario | Any = None, horizon: int | None = None
) -> LearnedAgent:
    """Open a run folder, or a `model.zip` or `checkpoint.zip` from one.

    The model is built from its recorded settings and given its weights: no code in it runs. Only
    if the run's scenario names a `channel`, and `scenario` is left out, that module is imported.
    A run that trained on a wrapper's observations takes those.

    Args:
        run: the folder or the file. An unfinished run gives its latest checkpoint.
        scenario: the cell to play in, if not the run's own. A scorer fits any number of users.
        horizon: the episode length, if the model has a clock and it is not the trained one.
    """
    path = model_file(run)
    if scenario is not None:
        scenario, protocol = unpack(scenario)
        horizon = protocol.slots if horizon is None else horizon
    model = rebuild_model(ModelFile.read(path))
    if scenario is None and table_of(model.marc["scenario"]):
        folder = RunFolder.holding(run)
        scenario = folder.scored_scenario()
        horizon = horizon or scenario.episode_slots(folder.config()["protocol"]["slots"])
    scenario = scenario or from_description(model.marc["scenario"])
    return agent_of(model, scenario, horizon)
