"""The analytic agents by the names that the command line and the tables use."""

from collections.abc import Callable

from agents.analytic.baselines import DirectPolicy, MyopicPolicy, RandomPolicy
from agents.analytic.expert import LambdaPolicy, TrustingPolicy
from agents.analytic.fitted import FittedPolicy
from agents.analytic.optimal import PlannerPolicy
from agents.analytic.priced import BackpressurePolicy, EDFPolicy, MaxLinkPolicy
from agents.analytic.round_robin import BAPolicy, MMLPolicy, single_user_form
from agents.analytic.tuned import TunedPolicy
from agents.base import Agent
from marc_env import InputError, Scenario
from marc_env.theory import coverage
from marc_env.theory.fitting import is_fittable
from marc_env.theory.programme import is_exact


def _optimal(scenario: Scenario, slots: int) -> Agent:
    if names := coverage.beyond(scenario, coverage.PAPER):
        raise InputError(
            f"no exact episode optimum is known with {' or '.join(names)}: use the agent 'tuned'"
        )
    if not is_exact(scenario):
        raise InputError(
            "no exact episode optimum is known for correlated fading, imperfect CSI, traces or a "
            "channel of your own: use the agent 'planner'"
        )
    return PlannerPolicy(scenario, slots)


# Each maker takes the scenario and the length of an episode.
ANALYTIC: dict[str, Callable[[Scenario, int], Agent]] = {
    "optimal": _optimal,
    "planner": PlannerPolicy,
    "fitted": FittedPolicy,
    "tuned": TunedPolicy,
    "lambda": lambda scenario, _: LambdaPolicy(scenario),
    "trusting": lambda scenario, _: TrustingPolicy(scenario),
    "backpressure": lambda scenario, _: BackpressurePolicy(scenario),
    "edf": lambda scenario, _: EDFPolicy(scenario),
    "max_link": lambda scenario, _: MaxLinkPolicy(scenario),
    "myopic": lambda scenario, _: MyopicPolicy(scenario),
    "direct": lambda scenario, _: DirectPolicy(scenario),
    "random": lambda scenario, _: RandomPolicy(scenario),
    "ba": lambda scenario, _: BAPolicy(scenario),
    "mml": lambda scenario, _: MMLPolicy(scenario),
}
SINGLE_USER = ("ba", "mml")


def make_analytic(name: str, scenario: Scenario, slots: int) -> tuple[Agent, Scenario]:
    """A named agent, and the form of the scenario that it plays in."""
    played = single_user_form(scenario) if name in SINGLE_USER else scenario
    return ANALYTIC[name](played, slots), played


def standard_agents(scenario: Scenario) -> list[str]:
    """The analytic agents that every table of a scenario shows, the strongest first."""
    experts = ["lambda", *["trusting"] * scenario.noisy]
    if not coverage.beyond(scenario, coverage.PAPER):
        planners = [*["fitted"] * is_fittable(scenario), "planner"]
        names = [*(["optimal"] if is_exact(scenario) else planners), *experts]
    else:
        # Backpressure needs backlogs that build up: the users' own, or the relays' in their place.
        pressure = ["backpressure"] * (scenario.traffic or not scenario.deadline)
        names = ["tuned", *experts, *pressure, *["edf"] * bool(scenario.deadline), "max_link"]
    return [*names, "myopic", "direct", "random"]
