"""The two forms of a user's learner, which are told apart by their arguments."""

import inspect
from collections.abc import Callable
from typing import Any

from marc_env import InputError


def takes_a_run(function: Callable[..., Any]) -> bool:
    """Tell whether a function has the training signature `learn(run)`, by its argument's name."""
    return _first_argument(function) == "run" and takes(function, 1)


def takes_four_arguments(function: Callable[..., Any]) -> bool:
    """Tell whether a learner is to be called as `learn(scenario, seed, steps, report)`."""
    return takes(function, 4) and not takes_a_run(function)


def check_own_learner(name: str, function: Callable[..., Any], hyperparameters: Any) -> None:
    """Raise `InputError` unless a function is a learner that can take these hyperparameters."""
    if not takes_four_arguments(function):
        if not takes(function, 1) or _first_argument(function) == "scenario":
            raise InputError(
                f"the learner {name} must take (scenario, seed, steps, report), or else (run)"
            )
    elif hyperparameters:
        raise InputError(
            f"the learner {name} takes four arguments, so {', '.join(hyperparameters)} cannot "
            "reach it: write it as learn(run), and read run.hyperparameters"
        )


def takes(function: Callable[..., Any], count: int) -> bool:
    """Tell whether a function can be called with `count` positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _first_argument(function: Callable[..., Any]) -> str | None:
    """Return the name of a function's first parameter, or None if it has none or hides them."""
    try:
        return next(iter(inspect.signature(function).parameters), None)
    except (TypeError, ValueError):
        return None
