"""Schedulers for marc-env, analytic and learned, and the means to score them.

Names load on first use, so that the command line starts quickly and torch loads only for learners.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.analytic.baselines import DirectPolicy, MyopicPolicy, RandomPolicy
    from agents.analytic.expert import LambdaPolicy, TrustingPolicy
    from agents.analytic.fitted import FittedPolicy
    from agents.analytic.optimal import OptimalPolicy, PlannerPolicy
    from agents.analytic.priced import BackpressurePolicy, EDFPolicy, MaxLinkPolicy, TablePolicy
    from agents.analytic.round_robin import BAPolicy, MMLPolicy
    from agents.analytic.tuned import TunedPolicy
    from agents.base import Agent
    from agents.experiments.score import score
    from agents.learned.agent import load
    from agents.learned.callback import ScoreCallback
    from agents.learned.prices import PricePolicy
    from agents.learned.scorer import ScorerPolicy
    from agents.learned.settings import TrainSettings
    from agents.learned.training import resume, train
    from agents.learned.vec_env import MarcVecEnv
    from agents.scoring.evaluation import evaluate
    from agents.scoring.protocol import Protocol, split_trace

__all__ = [
    "Agent",
    "BAPolicy",
    "BackpressurePolicy",
    "DirectPolicy",
    "EDFPolicy",
    "FittedPolicy",
    "LambdaPolicy",
    "MMLPolicy",
    "MarcVecEnv",
    "MaxLinkPolicy",
    "MyopicPolicy",
    "OptimalPolicy",
    "PlannerPolicy",
    "PricePolicy",
    "Protocol",
    "RandomPolicy",
    "ScoreCallback",
    "ScorerPolicy",
    "TablePolicy",
    "TrainSettings",
    "TrustingPolicy",
    "TunedPolicy",
    "evaluate",
    "load",
    "resume",
    "score",
    "split_trace",
    "train",
]

_MODULES = {
    "analytic.baselines": ("DirectPolicy", "MyopicPolicy", "RandomPolicy"),
    "analytic.expert": ("LambdaPolicy", "TrustingPolicy"),
    "analytic.fitted": ("FittedPolicy",),
    "analytic.optimal": ("OptimalPolicy", "PlannerPolicy"),
    "analytic.priced": ("BackpressurePolicy", "EDFPolicy", "MaxLinkPolicy", "TablePolicy"),
    "base": ("Agent",),
    "scoring.protocol": ("Protocol", "split_trace"),
    "analytic.tuned": ("TunedPolicy",),
    "analytic.round_robin": ("BAPolicy", "MMLPolicy"),
    "scoring.evaluation": ("evaluate",),
    "experiments.score": ("score",),
    "learned.agent": ("load",),
    "learned.callback": ("ScoreCallback",),
    "learned.prices": ("PricePolicy",),
    "learned.scorer": ("ScorerPolicy",),
    "learned.settings": ("TrainSettings",),
    "learned.training": ("resume", "train"),
    "learned.vec_env": ("MarcVecEnv",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
