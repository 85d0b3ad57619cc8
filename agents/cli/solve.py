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
    from marc_env.rules.whole_packets import uneven_buffer_note
    from marc_env.scenario.keywords import as_list
    from marc_env.theory.multiplier import dual_is_bound
    from marc_env.theory.programme import is_exact, obstacle, require_covered
    from marc_env.theory.sampling import margin_of

    cell = flags.scenario_from(env, scenario, changes)
    if horizon is not None:
        require_covered(cell, horizon, "--horizon", "marc evaluate gives the bounds")
    solution = solve_lambda(cell.relaxed(), method=method, samples=samples, seed=seed)

    def each(values: Any) -> str:
        return ", ".join(f"{value:.4f}" for value in as_list(values))

    value = f"{solution.throughput:.4f} ±{margin_of(solution.error):.4f} bits/slot"
    shares = (f"A{mode} {share:.1%}" for mode, share in enumerate(solution.mode_shares, start=1))
    size = f"M={cell.users}, {cell.relays} relays, " if cell.relays > 1 else f"M={cell.users}, "
    lines = {"cell": f"{size}K={cell.k_relay},{cell.k_base}: {len(cell.actions):,} actions"}
    if cell.deadline:
        lines["solved"] = "without the deadline, for users who always have bits"
    lines["lambda*"] = each(solution.lam)
    if solution.history:
        lines["Algorithm 1"] = f"{len(solution.history)} iterations"
    if cell.trace is not None:
        lines["dual bound"] = f"{solution.throughput:.4f} bits/slot, on the trace's rows"
    elif not dual_is_bound(cell):
        lines["dual value"] = f"{value}; not known to be a bound on this channel"
    elif cell.deadline:
        lines["dual bound"] = f"{value}; with the deadline, no policy need come near it"
    elif 1 in map(abs, cell.correlation):
        lines["dual bound"] = f"{value}; a frozen channel need not reach it"
    else:
        lines["optimum"] = f"{value}, in the long run with an endless buffer"
    lines["mode shares"] = ", ".join(shares)
    lines["arrivals"] = f"{each(solution.arrivals)} bits/slot"
    lines["departures"] = f"{each(solution.departures)} bits/slot"
    ends = zip(as_list(solution.lam), as_list(solution.imbalance), strict=True)
    for relay, (lam, excess) in enumerate(ends, start=1):
        name = f"R{relay} " if cell.relays > 1 else ""
        if lam == -1:
            lines[f"{name}at -1"] = f"the relay could forward {abs(excess):.4f} bits/slot more"
        if lam == 0:
            lines[f"{name}at 0"] = f"the users could store {excess:.4f} bits/slot more, for free"

    buffer = "" if cell.buffer_size is None else f", buffer {cell.buffer_size:g}"
    lengths: list[int | None] = []
    if cell.buffer_size is not None or (cell.rates and cell.deadline):
        if found := obstacle(cell, None):
            lines[f"long run{buffer}"] = f"not solved: the programme does not cover {found}"
        else:
            lengths.append(None)
    if horizon is not None:
        lengths.append(horizon)
    for slots in lengths:
        title = ("long run" if slots is None else f"{slots:,} slots") + buffer
        with progress_bars() as report:
            report(f"Solving ({title})", 0, 1)
            plan = solve_programme(cell, slots, seed=seed)
            report(f"Solving ({title})", 1, 1)
        kind = "predicted by the planner; no optimum is known"
        if is_exact(cell, slots):
            kind = "the optimum"
        lines[title] = f"{plan.value:.4f} ±{margin_of(plan.error):.4f} bits/slot, {kind}"
    for title, text in lines.items():
        say(f"{title:<{max(map(len, lines))}}  {text}")
    if any("±" in text for text in lines.values()):
        say("± is half the 95% interval.")
    if note := uneven_buffer_note(cell):
        say(note)
