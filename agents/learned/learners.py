"""The two kinds of learner that a run trains: an SB3 algorithm, and a user's function.

Each has `learn(run)`, and can store what that returned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

from agents.learned.agent import agent_of
from agents.learned.checkpoint import model_bytes, restore_checkpoint, rewind_events
from agents.learned.imitation import check_imitation, clone
from agents.learned.model_file import ModelFile
from agents.learned.models import (
    borrowed_generator,
    build_model,
    rebuild_model,
    require_finite,
    require_trainable,
    take_weights,
)
from agents.learned.monitor import RecipeMonitor, follow_wrapper
from agents.learned.recipes import recipe_of
from agents.learned.recorder import History
from agents.learned.run import Run
from agents.learned.run_folder import RunFolder
from agents.learned.signatures import takes_four_arguments
from agents.learned.users_model import stored_bytes
from agents.scoring.episodes.setting import Setting
from agents.scoring.wrappers.wrapped import wrapped_in
from agents.support.progress import Report
from agents.support.rng_lock import global_draws_undone
from marc_env import InputError

_LONG_SETUP = 5.0  # seconds before a learner's first point, from which a note mentions them


class Trained(NamedTuple):
    """The outcome of training: the agent, its model file, and notes for the results.

    Attributes:
        agent: the agent to score.
        model: the contents of `model.zip`, if there is an SB3 model.
        notes: what results must say about it.
        has_speed: whether its learning curve has enough points to give a learning speed.
        had_own_reward: whether a wrapper is known to have changed the reward in its training.
        imitation: the baseline that it cloned, if any, with the samples and seconds.
    """

    agent: Any
    model: bytes | None
    notes: list[str]
    has_speed: bool = True
    had_own_reward: bool = False
    imitation: dict[str, Any] | None = None


def check_recipe(
    settings: dict[str, Any], setting: Setting, start: ModelFile | None = None
) -> None:
    """Build and test a model, so that wrong settings raise `InputError` before a run starts.

    `settings` are the training settings, and `start` is a saved model to take initial weights from.
    `setting` has the scenario to train on, the episodes' length and the wrapper.
    """
    with global_draws_undone(), borrowed_generator():
        model = _new_model(settings, setting, start)
        require_trainable(model, settings)
    if "imitate" in settings:
        check_imitation(model, setting.scenario, settings)


def _new_model(settings: dict[str, Any], setting: Setting, start: ModelFile | None) -> Any:
    """Build a run's model at step 0, with the weights of the model `start` if there is one."""
    model: Any = build_model(setting.scenario, settings, setting.slots, setting.preview)
    if start is not None:
        earlier = rebuild_model(start)
        agent_of(earlier, setting.scenario)  # raises if an MLP has another action set
        take_weights(model, earlier)
        if "imitation" in start.marc:
            model.marc["imitation"] = start.marc["imitation"]
    return model


class RecipeLearner:
    """Trains the SB3 algorithm of a run's settings, resuming from the run's checkpoint if any.

    Args:
        folder: the run's folder.
        setting: has the scenario to train on, the episodes' length and the wrapper.
        scored: the scenario and the episodes that the trained agent is evaluated on.
        report: a progress callback for behaviour cloning.

    Attributes:
        history: what the run has logged so far.
    """

    def __init__(
        self, folder: RunFolder, setting: Setting, scored: Setting, report: Report
    ) -> None:
        self._folder = folder
        self._scored = scored
        trained = setting.scenario
        config = folder.config()
        self._settings = settings = config["training"]
        if folder.checkpoint.exists():
            self._model, self.history = restore_checkpoint(folder, trained, setting.wrapper)
            return
        start = ModelFile.read(folder.start) if "from" in config else None
        self._model = model = _new_model(settings, setting, start)
        self.history = History()
        rewind_events(folder, {})
        if "imitate" in settings:
            model.marc["imitation"] = clone(model, trained, setting.slots, settings, report)
            follow_wrapper(model, settings)

    def learn(self, run: Run) -> Trained:
        """Train the model for the rest of the run's steps."""
        model = self._model
        setting = self._scored
        if run.steps > model.num_timesteps:
            self._train(run)
        require_finite(model)
        agent = agent_of(model, setting.scenario, setting.slots)
        recorder = run.recorder
        if not recorder.points:  # it has only cloned
            recorder.add(agent, 0)

        notes = []
        wrapped = wrapped_in(model.env)
        if setting.wrapper is not None and wrapped is None:
            notes.append("It trained without the wrapper, on the delivered bits.")
        return Trained(
            agent,
            model_bytes(model),
            notes,
            had_own_reward=wrapped is not None and wrapped.changes.reward,
            imitation=model.marc.get("imitation"),
        )

    def _train(self, run: Run) -> None:
        """Call the model's `learn`, with checkpoints."""
        model = self._model
        if recipe_of(self._settings).is_informed:
            model.policy.checks_reward = False  # the environment is our own
        model.set_logger(Logger(None, []))
        monitor = RecipeMonitor(run.recorder, run.log, self._folder, run.progress)
        run.recorder.start_watch()
        try:
            model.learn(
                run.steps - model.num_timesteps,
                monitor,
                log_interval=None,
                reset_num_timesteps=False,
            )
        except ValueError:  # how torch's distributions meet NaN
            require_finite(model)
            raise
        monitor.save_checkpoint()


class UsersLearner:
    """Trains an agent by calling a user's own training function, always from scratch.

    The function is `learn(run)` or `learn(scenario, seed, steps, report)`.
    """

    def __init__(self, folder: RunFolder, function: Callable[..., Any]) -> None:
        self._function = function
        self._settings = folder.config()["training"]
        self.history = History()
        rewind_events(folder, {})

    def learn(self, run: Run) -> Trained:
        """Call the user's function, end the learning curve with its agent, and save any model."""
        recorder = run.recorder
        set_random_seed(run.seed)  # a learner that forgets to seed is then repeatable too
        recorder.start_watch()
        if takes_four_arguments(self._function):
            agent = self._function(run.scenario, run.seed, run.steps, run.report)
        else:
            agent = self._function(run)
        if agent is None:
            name = self._settings["learner"]
            raise InputError(f"{name} returned None: learn must return the trained agent")
        with recorder.paused():
            self._end_curve(run, agent)

        notes = self._notes(run)
        steps = [point["steps"] for point in recorder.points]
        has_speed = any(0 < step < steps[-1] for step in steps)
        if not has_speed:
            notes.append("It reported nothing while it trained, so its learning speed is unknown.")
        model = None
        if isinstance(agent, BaseAlgorithm):
            model, note = stored_bytes(agent, run.scenario, recorder.setting)
            notes += [note] if note else []
        return Trained(agent, model, notes, has_speed)

    def _end_curve(self, run: Run, agent: Any) -> None:
        """Evaluate the trained agent as the learning curve's last point.

        An agent that does not count its steps is taken to have used the whole training budget.
        """
        recorder = run.recorder
        counted = getattr(agent, "num_timesteps", None)
        step = max(run.steps if counted is None else counted, recorder.step)
        if not recorder.points or (counted or 0) > recorder.step:
            recorder.add(agent, step)
        else:
            recorder.end_with(agent, step)

    def _notes(self, run: Run) -> list[str]:
        """Return warnings on a user's training function, for the results.

        They say if it ignored the wrapper or the hyperparameters, or did untimed work before step
        0.
        """
        notes = []
        if run.recorder.setting.wrapper is not None and not run.envs_made:
            notes.append(
                "It did not get the wrapper from run.make_env. Unless it wraps its own "
                "environment, it trained on the plain reward."
            )
        if self._settings["hyperparameters"] and not run.has_read_hyperparameters:
            names = ", ".join(self._settings["hyperparameters"])
            notes.append(f"It never read run.hyperparameters, so setting {names} did nothing.")
        if run.recorder.setup_seconds > _LONG_SETUP:
            notes.append("It worked for a while before step 0, which its seconds do not count.")
        return notes
