"""The `marc solve` command, which prints a scenario's optimal multiplier, bounds and flows."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from agents.cli import flags
from agents.cli.spelling import count_option
from marc_env import Scenario
from marc_env.scenario.keywords import as_list

if TYPE_CHECKING:
    from marc_env.theory.long_run.multiplier import LambdaSolution

# The lines of the output, in order: each line's title, and the text beside it.
Lines = dict[str, str]


@flags.with_scenario_flags
def solve(
    changes: dict[str, Any],
    env: flags.Env = None,
    scenario: flags.ScenarioFile = None,
    method: Annotated[
        str, typer.Option(metavar="NAME", help="bracket, or gradient for the paper's Algorithm 1.")
    ] = "bracket",
    horizon: Annotated[
        int | None, count_option("Also solve an episode of this many slots.")
    ] = None,
    mean_delay: Annotated[
        float | None,
        typer.Option(metavar="FLOAT", help="Also give the best throughput at this mean delay."),
    ] = None,
    effort: Annotated[
        int | None,
        count_option("Also estimate a bound, with this search effort. Scoring uses 1."),
    ] = None,
    samples: Annotated[
        int | None, count_option("Slots to solve lambda on. Default: up to 262,144.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of the channel sample.")] = 0,
) -> None:
    """Solve a scenario, and print its multiplier λ*, throughput bound, mode shares and flows.

    With a finite buffer, a deadline, prices or `--horizon`, also print the dynamic programme's
    value. `--mean-delay` and `--effort` are for episodes of `--horizon` slots, or of the scenario's
    usual length.
    """
    from agents.cli.output import say
    from marc_env import solve_lambda
    from marc_env.rules.whole_packets import uneven_buffer_note
    from marc_env.theory.optimum.programme import planning_method

    cell = flags.scenario_from(env, scenario, changes)
    plans_episode = horizon is not None and effort is None
    if plans_episode:
        planning_method(cell, horizon, "--horizon", "add --effort 1 for a bound")
    front_line = {} if mean_delay is None else _front_line(cell, mean_delay, horizon, seed)
    solution = solve_lambda(cell.relaxed(), method=method, samples=samples, seed=seed)

    lines = _scenario_lines(cell)
    lines |= _multiplier_lines(solution)
    lines |= _bound_line(cell, solution)
    lines |= _flow_lines(solution)
    lines |= _imbalance_lines(cell, solution)
    lines |= _long_run_line(cell, seed)
    if plans_episode:
        lines |= _programme_line(cell, horizon, seed)
    lines |= _search_hint(cell) if effort is None else _fitted_lines(cell, horizon, effort, seed)
    lines |= front_line

    _print_lines(lines)
    note = uneven_buffer_note(cell)
    if note:
        say(note)


def _scenario_lines(scenario: Scenario) -> Lines:
    """Return output lines with the numbers of users, relays and actions.

    Further lines warn that the Lagrange multiplier λ* ignores any deadline, delay or energy cost.
    """
    sizes = [f"M={scenario.users}"]
    if scenario.relays > 1:
        sizes.append(f"{scenario.relays} relays")
    sizes.append(f"K={scenario.k_relay},{scenario.k_base}")
    lines = {"cell": f"{', '.join(sizes)}: {len(scenario.actions):,} actions"}
    if scenario.deadline:
        lines["solved"] = "lambda* without the deadline, for users who always have bits"
    if scenario.objective.priced:
        lines["prices"] = "lambda* and its bound, shares and flows are those without prices"
    return lines


def _multiplier_lines(solution: "LambdaSolution") -> Lines:
    """Return output lines with each relay's Lagrange multiplier λ*, and any iteration count."""
    lines = {"lambda*": _per_relay(solution.lam)}
    if solution.history:
        lines["Algorithm 1"] = f"{len(solution.history)} iterations"
    return lines


def _bound_line(scenario: Scenario, solution: "LambdaSolution") -> Lines:
    """Format the Lagrangian dual's throughput, saying if it is the optimum, a bound or neither."""
    from marc_env.theory.long_run.multiplier import dual_is_bound

    if scenario.trace is not None:
        return {"dual bound": f"{solution.throughput:.4f} bits/slot, on the trace's rows"}
    throughput = _with_margin(solution.throughput, solution.error)
    if not dual_is_bound(scenario.replace(delay_price=0.0, energy_price=0.0)):
        return {"dual value": f"{throughput}; not known to be a bound on this channel"}
    if scenario.deadline:
        return {"dual bound": f"{throughput}; with the deadline, no policy need come near it"}
    if any(abs(correlation) == 1 for correlation in scenario.correlation):
        return {"dual bound": f"{throughput}; a frozen channel need not reach it"}
    if scenario.objective.priced:
        return {"dual bound": f"{throughput}; no policy has a higher throughput"}
    return {"optimum": f"{throughput}, in the long run with an endless buffer"}


def _flow_lines(solution: "LambdaSolution") -> Lines:
    """Return output lines with the fractions of direct, store and forward slots.

    They also give each relay's mean arrival and departure rates.
    """
    shares = [f"A{mode} {share:.1%}" for mode, share in enumerate(solution.mode_shares, start=1)]
    return {
        "mode shares": ", ".join(shares),
        "arrivals": f"{_per_relay(solution.arrivals)} bits/slot",
        "departures": f"{_per_relay(solution.departures)} bits/slot",
    }


def _imbalance_lines(scenario: Scenario, solution: "LambdaSolution") -> Lines:
    """Return output lines with the gap between a relay's arrival and departure rates.

    A relay has one only if its Lagrange multiplier λ* is at an end of its range, -1 or 0.
    """
    lines = {}
    per_relay = zip(as_list(solution.lam), as_list(solution.imbalance), strict=True)
    for relay, (lam, excess) in enumerate(per_relay, start=1):
        name = f"R{relay} " if scenario.relays > 1 else ""
        if lam == -1:
            lines[f"{name}at -1"] = f"the relay could forward {abs(excess):.4f} bits/slot more"
        if lam == 0:
            lines[f"{name}at 0"] = f"the users could store {excess:.4f} bits/slot more, for free"
    return lines


def _long_run_line(scenario: Scenario, seed: int) -> Lines:
    """Format the long-run average reward from dynamic programming, or why it cannot be solved.

    There is a line only with a finite buffer, a deadline, or delay or energy costs, which the
    paper's Lagrangian solution ignores.
    """
    from marc_env.theory.optimum.programme import Unknown, is_paper_problem, method_for

    if is_paper_problem(scenario, None):
        return {}
    method = method_for(scenario, None)
    if isinstance(method, Unknown) and method.heuristic is None:
        title = _programme_title(scenario, None)
        return {title: f"not solved: the programme does not cover {method.reason}"}
    return _programme_line(scenario, None, seed)


def _programme_line(scenario: Scenario, slots: int | None, seed: int) -> Lines:
    """Solve the dynamic programme over `slots` (None: the long run), and format its value."""
    from agents.cli.output import progress_bars
    from marc_env import solve_programme
    from marc_env.theory.optimum.programme import Unknown, optimum

    scenario = scenario.pinned()  # or a custom channel would be solved twice
    title = _programme_title(scenario, slots)
    with progress_bars() as report:
        report(f"Solving ({title})", 0, 1)
        plan = solve_programme(scenario, slots, seed=seed)
        report(f"Solving ({title})", 1, 1)
    found = optimum(scenario, slots, seed)
    meaning = "the optimum"
    if isinstance(found, Unknown):
        meaning = "predicted by the planner; no optimum is known"
        if found.is_surprising:
            meaning += f" with {found.reason}"
    unit = "reward/slot" if scenario.objective.priced else "bits/slot"
    return {title: f"{_with_margin(plan.value, plan.error, unit)}, {meaning}"}


def _front_line(scenario: Scenario, delay: float, slots: int | None, seed: int) -> Lines:
    """Return the output line of an episode's best throughput at a mean delay of at most `delay`."""
    from agents.cli.output import progress_bars
    from marc_env import solve_front
    from marc_env.errors import real

    delay = real("--mean-delay", delay, 0, math.inf)
    slots = slots or scenario.episode_slots()
    with progress_bars() as report:
        report("Solving the front", 0, 1)
        front = solve_front(scenario, slots, seed=seed)
        report("Solving the front", 1, 1)
    throughput = _with_margin(front.throughput_at(delay), front.error_at(delay))
    return {f"mean delay {delay:g}": f"{throughput}, the best throughput over {_slots(slots)}"}


def _search_hint(scenario: Scenario) -> Lines:
    """Return a hint to pass `--effort`, if a search can estimate a throughput upper bound here."""
    from agents.scoring.bounds import estimate_applies

    if not estimate_applies(scenario, scenario.episode_slots()):
        return {}
    return {"estimated bound": "not searched for: add --effort 1, or more"}


def _fitted_lines(scenario: Scenario, slots: int | None, effort: int, seed: int) -> Lines:
    """Fit an approximate value function, and format its policy's score and an upper bound.

    The bound is that score plus an estimate of the optimality gap. `effort` scales the search.
    """
    import numpy as np

    from agents.analytic.fitted import FittedPolicy
    from agents.analytic.tuned import TunedPolicy
    from agents.cli.output import progress_bars
    from agents.scoring.bounds import NoBound, estimated_bound
    from agents.scoring.protocol import Protocol
    from agents.scoring.rollout.loop import play
    from marc_env.theory.bounds.penalised import gap_without_warning

    setting = Protocol(slots=slots).setting(scenario)
    with progress_bars() as report:
        report("Fitting a value function, and bounding its gap", 0, 1)
        found = gap_without_warning(scenario, setting.slots, seed, effort)
        fitted = play(FittedPolicy(scenario, setting.slots, seed=seed, effort=effort), setting)
        report("Fitting a value function, and bounding its gap", 1, 1)

    unit = "reward/slot" if scenario.objective.priced else "bits/slot"
    episodes = f"{setting.episodes} scored episodes of {_slots(setting.slots)}"
    lines = {"fitted": f"{fitted.score:.4f} {unit}, on the {episodes}"}
    bound = f"{fitted.score + found.gap:.4f} ±{found.margin:.4f} {unit} on those episodes"
    if not found.by_width:
        return lines | {"penalised bound": bound}

    gaps = [f"{gap:.4f} at {width}" for width, gap in found.by_width.items()]
    lines["gap by beam width"] = ", ".join(gaps)
    tuned = play(TunedPolicy(scenario, horizon=setting.slots), setting)
    try:
        estimated_bound(found, {"fitted": np.array(fitted.scores), "tuned": np.array(tuned.scores)})
    except NoBound as doubt:
        return lines | {"estimated bound": f"none, because {doubt}"}
    return lines | {"estimated bound": f"{bound}; an estimate, and not a proof"}


def _programme_title(scenario: Scenario, slots: int | None) -> str:
    """Name a dynamic programme by its horizon and buffer, as in "long run, buffer 5"."""
    horizon = "long run" if slots is None else _slots(slots)
    if scenario.buffer_size is None:
        return horizon
    return f"{horizon}, buffer {scenario.buffer_size:g}"


def _slots(count: int) -> str:
    """Format a number of slots, as in "1 slot" or "1,000 slots"."""
    return "1 slot" if count == 1 else f"{count:,} slots"


def _with_margin(throughput: float, standard_error: float, unit: str = "bits/slot") -> str:
    """Format a throughput or a reward, with half of its 95% confidence interval."""
    from marc_env.theory.sampling import margin_of

    return f"{throughput:.4f} ±{margin_of(standard_error):.4f} {unit}"


def _per_relay(values: Any) -> str:
    """Format one number, or one for each relay, as a list with commas."""
    return ", ".join(f"{value:.4f}" for value in as_list(values))


def _print_lines(lines: Lines) -> None:
    """Print the titles and texts in two aligned columns, and explain ± if it occurs."""
    from agents.cli.output import say

    title_width = max(len(title) for title in lines)
    for title, text in lines.items():
        say(f"{title:<{title_width}}  {text}")
    if any("±" in text for text in lines.values()):
        say("± is half the 95% interval.")
