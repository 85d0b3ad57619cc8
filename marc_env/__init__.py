"""A Gymnasium environment for the buffer-aided multiple-access relay channel, and its bounds.

Importing this package registers the `marc/…` ids. The solvers load on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from marc_env import legacy
from marc_env.cell.actions import Action
from marc_env.channels import Channel
from marc_env.channels.placements import place_users
from marc_env.envs.single import MarcEnv
from marc_env.envs.vector import MarcVectorEnv
from marc_env.errors import InputError, InputWarning, LimitError
from marc_env.scenario import Scenario
from marc_env.scenario.registration import SCENARIOS, make_scenario, register
from marc_env.traces import load_trace

if TYPE_CHECKING:
    from marc_env.logs.importing import import_trace
    from marc_env.scenario.file import load_scenario
    from marc_env.theory.bounds.hindsight import hindsight_bound
    from marc_env.theory.bounds.penalised import penalised_gap
    from marc_env.theory.long_run.fixed_schedule import fixed_schedule_rates
    from marc_env.theory.long_run.multiplier import solve_lambda
    from marc_env.theory.optimum.front import solve_front
    from marc_env.theory.optimum.programme import solve_programme

__version__ = "0.5.0"
__all__ = [
    "SCENARIOS",
    "Action",
    "Channel",
    "InputError",
    "InputWarning",
    "LimitError",
    "MarcEnv",
    "MarcVectorEnv",
    "Scenario",
    "fixed_schedule_rates",
    "hindsight_bound",
    "import_trace",
    "load_scenario",
    "load_trace",
    "make_scenario",
    "penalised_gap",
    "place_users",
    "solve_front",
    "solve_lambda",
    "solve_programme",
]

# The module of each public name that is imported on first use.
_LAZY_MODULES = {
    "import_trace": "logs.importing",
    "load_scenario": "scenario.file",
    "fixed_schedule_rates": "theory.long_run.fixed_schedule",
    "hindsight_bound": "theory.bounds.hindsight",
    "penalised_gap": "theory.bounds.penalised",
    "solve_front": "theory.optimum.front",
    "solve_lambda": "theory.long_run.multiplier",
    "solve_programme": "theory.optimum.programme",
}


def __getattr__(name: str) -> Any:
    """Import a solver, a loader or a legacy module on first attribute access."""
    if f"{__name__}.{name}" in legacy.MOVED:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)


register()
legacy.install()
