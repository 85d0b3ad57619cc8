"""Converting what earlier releases stored to today's form. No other package knows the old forms.

Each function takes stored data, and leaves it as it is if it has today's form already.
`marc_env.legacy` knows the old import paths.
"""

from agents.legacy.checkpoints import (
    Deliveries,
    UnnamedScenarios,
    _Single,
    _Slot,
    _Vector,
    wrapped_environment,
)
from agents.legacy.corrected import comparable_protocol, corrections, has_curve_on_held_out_rows
from agents.legacy.digests import code_digests, job_settings, run_settings, scenario
from agents.legacy.records import (
    baselines,
    evaluation,
    hyperparameters,
    job_home,
    scorecard,
    training,
)

__all__ = [
    "Deliveries",
    "UnnamedScenarios",
    "_Single",
    "_Slot",
    "_Vector",
    "baselines",
    "code_digests",
    "comparable_protocol",
    "corrections",
    "evaluation",
    "has_curve_on_held_out_rows",
    "hyperparameters",
    "job_home",
    "job_settings",
    "run_settings",
    "scenario",
    "scorecard",
    "training",
    "wrapped_environment",
]
