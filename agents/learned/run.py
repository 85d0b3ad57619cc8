"""`Run`, the one argument of every learner's function `learn(run)`."""

from pathlib import Path
from typing import Any

import gymnasium as gym

from agents.learned.event_log import EventLog
from agents.learned.models import vector_env
from agents.learned.monitor import Monitor
from agents.learned.recorder import Recorder
from agents.scoring.episodes.setting import Setting
from agents.support.progress import Report
from agents.support.seeds import stream
from marc_env.errors import whole
from marc_env.rules import user_shares
from marc_env.support.plugins import call_factory


class Run:
    """The argument of a user's training function `learn(run)`: environments, budget and logging.

    ```python
    def learn(run):
        model = PPO("MlpPolicy", agents.MarcVecEnv(run.make_env(64)), seed=run.seed)
        return model.learn(run.steps, callback=run.callback())
    ```

    Attributes:
        scenario: the scenario to train on. Of a measured SNR trace or a list of mean gains, it has
            only the training split.
        seed: the training seed. Python's, NumPy's and torch's global generators are seeded with it.
        steps: the budget of steps. A step is one slot in one environment.
        slots: the length of an episode.
        folder: the run's folder. An agent that is no SB3 model can save itself there.
    """

    def __init__(
        self,
        setting: Setting,
        settings: dict[str, Any],
        folder: Path,
        recorder: Recorder,
        log: EventLog,
        progress: Report,
    ) -> None:
        self.scenario = setting.scenario
        self.slots = setting.slots
        self.seed: int = settings["seed"]
        self.steps: int = settings["steps"]
        self.folder = folder
        self._hyperparameters = settings["hyperparameters"]
        self.has_read_hyperparameters = False
        self.recorder = recorder
        self.log = log
        self.progress = progress
        self._monitor = Monitor(recorder, log, self.steps, progress)
        self.envs_made = 0

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The hyperparameters that `--set` or a parameter sweep gave this learner, by name."""
        self.has_read_hyperparameters = True
        return dict(self._hyperparameters)

    def make_env(self, envs: int | None = None) -> Any:
        """Make an environment to train on, with the run's wrapper and its episodes' length.

        Args:
            envs: how many episodes a Gymnasium vector environment is to play side by side. Without
                it, the result is an ordinary environment.

        Returns:
            The environment. Its channels follow from the run's seed, unless it is seeded anew.
        """
        wrapper = self.recorder.setting.wrapper
        self.envs_made += 1
        seed = stream("training", self.seed) + self.envs_made
        if envs is not None:
            env = vector_env(self.scenario, envs, self.slots, wrapper)
            env.unwrapped.reset(seed=seed)
            return env
        per_user = bool(wrapper) and user_shares.are_known(self.scenario)
        env = gym.make(
            "marc/Paper-v0", scenario=self.scenario, max_episode_steps=self.slots, per_user=per_user
        )
        env.unwrapped.reset(seed=seed)
        return call_factory(wrapper.name, wrapper.factory, env) if wrapper else env

    def callback(self) -> Monitor:
        """Return the SB3 callback that records the run's curves during a call of `learn`.

        Returns:
            The same callback each time. It counts the steps of all calls.
        """
        return self._monitor

    def report(self, agent: Any, step: int) -> float:
        """Add a point to the learning curve. The time that this takes does not count as training.

        Args:
            agent: the agent as it is now: anything with `predict`.
            step: how many steps it has trained for.

        Returns:
            The agent's reward per slot on the validation channels.
        """
        recorder = self.recorder
        step = whole("report's step", step, recorder.step, why=" (steps cannot go back)")
        with recorder.paused():
            self.progress("Training", min(step, self.steps), self.steps)
            recorder.add(agent, step)
            if step and recorder.history.seconds:
                speed = step / recorder.history.seconds
                self.log.add_scalars({"time/steps_per_second": speed}, step)
        return recorder.points[-1]["reward"]
