"""The baselines, by the names that the command line and the results use."""

import inspect
from typing import Any

from agents.analytic.baselines import DirectPolicy, MyopicPolicy, RandomPolicy
from agents.analytic.delay_rules import CappedPolicy, DriftPolicy
from agents.analytic.expert import LambdaPolicy, TrustingPolicy
from agents.analytic.fitted import FittedPolicy
from agents.analytic.greedy import BackpressurePolicy, EDFPolicy, MaxLinkPolicy
from agents.analytic.optimal import OptimalPolicy, PlannerPolicy
from agents.analytic.round_robin import BAPolicy, MMLPolicy, single_user_form
from agents.analytic.tuned import TunedPolicy
from agents.base import Agent
from marc_env import InputError, Scenario
from marc_env.scenario import EPISODE_SLOTS
from marc_env.theory import coverage
from marc_env.theory.bounds.fitting import is_fittable
from marc_env.theory.optimum.programme import PACKETS, Method, Unknown, method_for, optimum

ANALYTIC: dict[str, Any] = {
    "optimal": OptimalPolicy,
    "planner": PlannerPolicy,
    "fitted": FittedPolicy,
    "tuned": TunedPolicy,
    "lambda": LambdaPolicy,
    "trusting": TrustingPolicy,
    "capped": CappedPolicy,
    "drift": DriftPolicy,
    "backpressure": BackpressurePolicy,
    "edf": EDFPolicy,
    "max_link": MaxLinkPolicy,
    "myopic": MyopicPolicy,
    "direct": DirectPolicy,
    "random": RandomPolicy,
    "ba": BAPolicy,
    "mml": MMLPolicy,
}
SINGLE_USER = ("ba", "mml")
SLOW_TO_BUILD = ("planner", "fitted", "tuned", "drift", "capped")


def form_for(name: str, scenario: Scenario) -> Scenario:
    """Return the scenario that a baseline runs in: one sender a slot for the round-robin ones."""
    return single_user_form(scenario) if name in SINGLE_USER else scenario


def make_analytic(
    name: str, scenario: Scenario, slots: int, **keywords: Any
) -> tuple[Agent, Scenario]:
    """Build the named baseline for episodes of `slots`, and return it with its scenario.

    The `keywords` go to its class. "optimal" raises `InputError` if no exact optimum is known.
    """
    if name == "optimal":
        _require_exact(scenario, slots)
    policy_class = ANALYTIC[name]
    form = form_for(name, scenario)
    if "horizon" in inspect.signature(policy_class.__init__).parameters:
        keywords["horizon"] = slots
    return policy_class(form, **keywords), form


def standard_agents(scenario: Scenario, slots: int = EPISODE_SLOTS) -> list[str]:
    """Return the names of the baselines that a scenario's results show, the strongest first.

    This solves nothing, so it names "optimal" also where the solution will prove too inexact.
    """
    scenario = scenario.placed()  # what is known does not depend on the gains
    method = method_for(scenario, slots)
    exact = isinstance(method, Method)
    is_network = bool(coverage.beyond(scenario, (*coverage.PAPER, *coverage.PRICES)))
    shown = {
        "optimal": exact,
        "fitted": is_fittable(scenario) and not exact,
        "planner": not (exact or is_network),
        "tuned": is_network and method is not PACKETS,
        "drift": scenario.objective.priced,
        "capped": scenario.delay_price > 0,
        "lambda": True,
        "trusting": scenario.noisy,
        # It needs backlogs that build up: the users' own, or the relays' in their place.
        "backpressure": is_network and (scenario.traffic or not scenario.deadline),
        "edf": scenario.deadline is not None,
        "max_link": is_network,
        "myopic": True,
        "direct": True,
        "random": True,
    }
    return [name for name, is_shown in shown.items() if is_shown]


def _require_exact(scenario: Scenario, slots: int) -> None:
    """Raise `InputError` unless the exact optimum of episodes of `slots` can be computed."""
    # With placements, each one's policy warns if its own solution is too inexact.
    found = optimum(scenario, slots) if scenario.placements is None else method_for(scenario, slots)
    if isinstance(found, Unknown):
        raise InputError(f"no exact episode optimum is known with {found.reason}: {found.advice}")
