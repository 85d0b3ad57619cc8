"""Wall time until a learner reaches the λ-policy's throughput on marc/Paper-v0.

    python benchmarks/time_to_expert.py scorer|sb3 SECONDS SEED...

"scorer" is the default learner. "sb3" is `PPO("MlpPolicy", gym.make(...))` with SB3's defaults.
Both run on one thread. The greedy policy is scored on the expert's channels at growing intervals,
with the clock stopped, and a run ends when it draws level or after SECONDS.
"""

import sys
import time
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from agents import LambdaPolicy, TrainSettings, evaluate
from agents.learned.agent import LearnedAgent
from agents.learned.models import build_model, one_thread
from marc_env import Scenario

CELL, EPISODES, GROWTH = Scenario(), 200, 1.1


class Race(BaseCallback):
    def __init__(self, agent: Any, target: float, limit: float) -> None:
        super().__init__()
        self.agent, self.target, self.limit = agent, target, limit
        self.seconds = self.checked = self.best = 0.0
        self.since = time.perf_counter()

    def _on_rollout_start(self) -> None:
        self.seconds += time.perf_counter() - self.since
        if self.seconds > min(max(0.25, GROWTH * self.checked), self.limit):
            self.checked = self.seconds
            self.best = max(
                self.best, evaluate(self.agent, CELL, EPISODES).throughput / self.target
            )
        self.since = time.perf_counter()

    def _on_step(self) -> bool:
        return self.best < 1 and self.seconds < self.limit


def race(learner: str, limit: float, seed: int, target: float) -> None:
    model: Any
    if learner == "scorer":
        settings = TrainSettings(seed=seed).resolved()
        model, steps = build_model(CELL, settings, 1000), settings["steps"]
        agent: Any = LearnedAgent(model, CELL)
    else:
        agent = model = PPO("MlpPolicy", gym.make("marc/Paper-v0"), seed=seed, device="cpu")
        steps = 10**9
    model.set_logger(Logger(None, []))
    watch = Race(agent, target, limit)
    model.learn(steps, watch)
    outcome = "reached it" if watch.best >= 1 else f"stopped, at best {watch.best:.1%} of it,"
    cost = f"{watch.seconds:.1f} s and {model.num_timesteps:,} steps"
    print(f"{learner} seed {seed}: {outcome} after {cost}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 4 or sys.argv[1] not in ("scorer", "sb3"):
        sys.exit(__doc__)
    with one_thread():
        level = evaluate(LambdaPolicy(CELL), CELL, EPISODES).throughput
        for number in sys.argv[3:]:
            race(sys.argv[1], float(sys.argv[2]), int(number), level)
