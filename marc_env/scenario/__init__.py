"""What is simulated: `keywords` declares each setting, and `Scenario` holds checked values."""

from marc_env.scenario.checked import Scenario, warn_if_idle
from marc_env.scenario.keywords import EPISODE_SLOTS, KEYWORDS

__all__ = ["EPISODE_SLOTS", "KEYWORDS", "Scenario", "warn_if_idle"]
