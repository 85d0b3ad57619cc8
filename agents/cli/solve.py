"""`marc solve`."""

from typing import Annotated, Any

import typer

from agents.cli import flags
from agents.cli.spelling import count_option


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
    samples: Annotated[
        int | None, count_option("Slots to solve lambda on. Default: up to 262,144.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the channel sample.")] = 0,
) -> None:
    from agents.cli.output import progress_bars, say
    from marc_env import solve_lambda, solve_programme
    from marc_env.theory.multiplier import dual_is_bound
    from marc_env.theory.programme import is_exact

    cell = flags.scenario_from(env, scenario, changes)
    solution = solve_lambda(cell, method=method, samples=samples, seed=seed)
    value = f"{solution.throughput:.4f} ±{solution.error:.4f} bits/slot"
    shares = (f"A{mode} {share:.1%}" for mode, share in enumerate(solution.mode_shares, start=1))
    lines = {
        "cell": f"M={cell.users}, K={cell.k_relay},{cell.k_base}: {len(cell.actions):,} actions",
        "lambda*": f"{solution.lam:.4f}",
    }
    if solution.history:
        lines["Algorithm 1"] = f"{len(solution.history)} iterations"
    if cell.trace is not None:
        lines["dual bound"] = f"{solution.throughput:.4f} bits/slot, on the trace's rows"
    elif dual_is_bound(cell) and 1 in map(abs, cell.correlation):
        lines["dual bound"] = f"{value}; a frozen channel need not reach it"
    elif dual_is_bound(cell):
        lines["optimum"] = f"{value}, in the long run with an endless buffer"
    else:
        lines["dual value"] = f"{value}; not known to be a bound on this channel"
    lines["mode shares"] = ", ".join(shares)
    lines["arrivals"] = f"{solution.arrivals:.4f} bits/slot"
    lines["departures"] = f"{solution.departures:.4f} bits/slot"
    if solution.lam == -1:
        lines["at -1"] = f"the relay could forward {abs(solution.imbalance):.4f} bits/slot more"
    if solution.lam == 0:
        lines["at 0"] = f"the users could store {solution.imbalance:.4f} bits/slot more, for free"

    buffer = "" if cell.buffer_size is None else f", buffer {cell.buffer_size:g}"
    for slots in [None] * bool(buffer) + [horizon] * (horizon is not None):
        title = ("long run" if slots is None else f"{slots:,} slots") + buffer
        with progress_bars() as report:
            report(f"Solving ({title})", 0, 1)
            plan = solve_programme(cell, slots, seed=seed)
            report(f"Solving ({title})", 1, 1)
        kind = "the optimum" if is_exact(cell) else "predicted by the planner; no optimum is known"
        lines[title] = f"{plan.value:.4f} ±{plan.error:.4f} bits/slot, {kind}"
    for title, text in lines.items():
        say(f"{title:<{max(map(len, lines))}}  {text}")
