"""Checks that a learner's settings suit a scenario. A benchmark runs them without torch."""

import dataclasses
from typing import Any

from gymnasium import spaces

from agents.learned.recipes import Recipe, recipe_of
from agents.learned.settings import TrainSettings
from agents.scoring.wrappers.preview import Effect
from agents.scoring.wrappers.wrapped import Changes
from marc_env import InputError, LimitError, Scenario
from marc_env.errors import whole
from marc_env.rules.action_outcomes import table_size
from marc_env.theory import coverage

# These keep a run within about 2 GB.
MAX_BATCH_ACTIONS = 10_000_000
MAX_BATCH_TABLE = 300_000_000
MAX_ROLLOUT_VALUES = 200_000_000


def check_learner(scenario: Scenario, settings: dict[str, Any]) -> None:
    """Raise `InputError` if the training batch or buffer is too small to work, or too large."""
    recipe = recipe_of(settings)
    hyperparameters = settings["hyperparameters"]
    if "hidden" in recipe.network and (uncovered := coverage.beyond(scenario, coverage.PAPER)):
        raise InputError(
            f"hidden asks for ScorerPolicy, which does not take {' or '.join(uncovered)}"
        )

    n_steps = hyperparameters.get("n_steps", 1)
    rollout = settings["envs"] * n_steps
    batch_size = hyperparameters.get("batch_size") or rollout
    if "learning_starts" in hyperparameters:  # off-policy, where n_steps is a return's length
        whole("n_steps", n_steps, 1, 100)
    elif "n_steps" in hyperparameters and (rollout == 1 or rollout % batch_size == 1):
        raise InputError(
            f"envs × n_steps = {rollout} leaves a batch of one step, whose advantage cannot be "
            "normalised: change envs, n_steps or batch_size"
        )
    _check_batch_memory(scenario, recipe, max(batch_size, settings["envs"]))
    _check_buffer_memory(scenario, recipe, hyperparameters.get("buffer_size", rollout))


def _check_batch_memory(scenario: Scenario, recipe: Recipe, batch: int) -> None:
    """Raise `LimitError` if a training batch's per-action arrays would not fit in memory."""
    actions = len(scenario.actions)
    if batch * actions > MAX_BATCH_ACTIONS:
        raise LimitError(
            f"{actions:,} actions in batches of {batch:,} are above the limit of "
            f"{MAX_BATCH_ACTIONS:,} for their product: lower envs and batch_size, or train the "
            "scorer on fewer users and evaluate it on this cell"
        )
    reads_outcomes = str(recipe.policy).endswith(":PricePolicy")
    if reads_outcomes and batch * table_size(scenario) > MAX_BATCH_TABLE:
        raise LimitError(
            f"action outcomes of {table_size(scenario):,} values, in batches of {batch:,}, are "
            f"above the limit of {MAX_BATCH_TABLE:,}: lower envs and batch_size, or train on a "
            "smaller cell and evaluate on this one"
        )


def _check_buffer_memory(scenario: Scenario, recipe: Recipe, stored_steps: int) -> None:
    """Raise `LimitError` if a rollout or replay buffer of `stored_steps` would not fit memory."""
    width = 2 * scenario.layout.width + 8  # two observations, and the reward, action and so on
    if recipe.algorithm.endswith(":MaskablePPO"):
        width += len(scenario.actions)
    if stored_steps * width > MAX_ROLLOUT_VALUES:
        raise LimitError(
            f"{stored_steps:,} stored steps of {width:,} values are above the limit of "
            f"{MAX_ROLLOUT_VALUES:,} values: lower envs, n_steps or buffer_size"
        )


def under_wrapper(settings: TrainSettings, effect: Effect | None) -> TrainSettings:
    """Return training settings with default reward shaping off, if a user's wrapper requires it.

    `effect` says whether the Gymnasium wrapper changes rewards or observations, and is None without
    a wrapper. Raise `InputError` if the learner cannot train under it.
    """
    if effect is None or settings.learner is not None:
        return settings
    changes = effect.changes
    is_rescaled = bool(effect.training_aids) and not recipe_of(settings.resolved()).is_informed
    if changes.reward or changes.observations or is_rescaled:
        # Shaping takes noise out of our reward, and may add it to another.
        settings = dataclasses.replace(settings, shaping=bool(settings.shaping))
    check_changes(settings.resolved(), effect.name, changes)
    if not isinstance(effect.space, spaces.Box):
        raise InputError(
            f"the built-in learners need a Box of observations, but {effect.name} gives a "
            f"{type(effect.space).__name__}: put FlattenObservation around it"
        )
    return settings


def shaping_note(asked: TrainSettings, used: TrainSettings) -> str | None:
    """Return a warning if reward shaping is on in `asked`, but off in `used` due to a wrapper."""
    if not asked.resolved().get("shaping") or used.resolved()["shaping"]:
        return None
    return (
        "Reward shaping is off under this wrapper. If its reward is the delivered bits less a "
        "cost, and it leaves the observations alone, --shaping often learns much faster."
    )


def check_changes(settings: dict[str, Any], wrapper: str, changes: Changes) -> None:
    """Raise `InputError` if a Gymnasium wrapper changes what the learner needs unchanged.

    Model-informed PPO needs the original rewards and observations, and reward shaping needs the
    original observations. `changes` says which of these the wrapper alters.
    """
    if recipe_of(settings).is_informed and (changes.reward or changes.observations):
        changed = "reward" if changes.reward else "observations"
        raise InputError(
            f"the scorer works the delivered bits out from the plain observations, but the wrapper "
            f"{wrapper} changes the {changed}: use a plain learner, such as ppo or maskable_ppo"
        )
    if settings["shaping"] and changes.observations:
        raise InputError(
            f"shaping needs the plain observations, which {wrapper} changes: turn shaping off"
        )
