"""`marc benchmark`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags


@flags.with_scenario_flags
def benchmark(
    changes: dict[str, Any],
    env: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID", help=f"Under marc/: {flags.IDS}; or all. Repeatable. Default: Paper-v0."
        ),
    ] = None,
    scenario: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A scenario in TOML. Repeatable.")
    ] = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]AGENT",
            help=f"A learner to train ({flags.LEARNERS}), or {flags.AGENTS}. Repeatable. The "
            "yardstick, lambda and the baselines always run. Default: scorer.",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(help="Training seeds for each learner.")] = 5,
    first_seed: Annotated[int, typer.Option(help="The first of them.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Finished cells in it are skipped. Default: new, under runs/."
        ),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(help="Local processes. Default: one per core, up to 8.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run the cells on this Dask scheduler's workers."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Insist that --out holds a benchmark to carry on with.")
    ] = False,
    steps: flags.Steps = None,
    envs: flags.Envs = None,
    clock: flags.Clock = None,
    shaping: flags.Shaping = None,
    overrides: flags.Overrides = None,
    episodes: flags.Episodes = None,
    slots: flags.Slots = None,
    eval_seed: flags.EvalSeed = None,
) -> None:
    """Run scenarios x agents x seeds and write a report."""
    from agents.cli.output import print_table, progress_bars, say
    from agents.experiments.benchmark import MANIFEST, MAX_SEEDS, run_benchmark
    from agents.experiments.entrants import parse_entrants
    from agents.experiments.tables import display_table, notes
    from agents.learned.settings import DEFAULT_ALGO, TrainSettings
    from agents.scoring.protocol import Protocol
    from marc_env import SCENARIOS, InputError, load_scenario, make_scenario
    from marc_env.errors import whole
    from marc_env.registration import DEFAULT_ID, full_id

    if resume and not (out and (out / MANIFEST).is_file()):
        raise InputError("--resume needs --out, the folder of a benchmark to carry on with")
    names = env or [DEFAULT_ID] * (not scenario)
    ids = [each for name in names for each in (SCENARIOS if name == "all" else [name])]
    mark = " (changed)" if changes else ""
    cells = {
        full_id(name).removeprefix("marc/") + mark: make_scenario(name, **changes) for name in ids
    }
    for file in scenario or []:
        if file.stem in cells:
            raise InputError(f"two scenarios would be named {file.stem!r}: rename {file}")
        cells[file.stem] = load_scenario(file, **changes)
    settings = TrainSettings(
        **flags.given(steps=steps, envs=envs, clock=clock, shaping=shaping),
        hyperparameters=flags.hyperparameters(overrides),
    )
    folder = out or Path("runs", f"benchmark-{time.strftime('%Y%m%d-%H%M%S')}")
    try:
        with progress_bars() as report:
            summary = run_benchmark(
                cells,
                parse_entrants(agent or [DEFAULT_ALGO], settings=settings),
                folder,
                seeds=range(first_seed, first_seed + whole("seeds", seeds, 1, MAX_SEEDS)),
                protocol=Protocol(**flags.given(episodes=episodes, slots=slots, seed=eval_seed)),
                jobs=jobs,
                scheduler=scheduler,
                report=report,
            )
    except KeyboardInterrupt:
        say(f"Interrupted. To carry on, run the same command with --out {folder}")
        raise typer.Exit(130) from None
    print_table(*display_table(summary, brief=True), text_columns=2)
    for note in notes(summary):
        say(note)
    for failure in summary["failures"]:
        say(f"FAILED {failure['cell']}: {failure['error']}")
    say(f"Report: {folder / 'report.html'}")
    if summary["failures"]:
        raise typer.Exit(1)
