"""`marc benchmark`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import flags
from agents.cli.spelling import count_option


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
    seeds: Annotated[int, count_option("Training seeds for each learner.")] = 5,
    first_seed: Annotated[int, typer.Option(help="The first of them.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Finished cells in it are skipped. Unfinished ones carry on, which runs the code "
            "in their checkpoints. Default: new, under runs/.",
        ),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(help="Local processes. Default: one per usable core, up to 8.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run the cells on this Dask scheduler's workers."),
    ] = None,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume",
            help="Insist that --out holds a benchmark to carry on with. That runs the code that is "
            "pickled in its checkpoints: resume only what you trust.",
        ),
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
    import shlex

    from agents.cli.estimate import tell_scoring_time
    from agents.cli.output import print_table, progress_bars, resumable, say
    from agents.experiments.benchmark import MANIFEST, MAX_SEEDS, run_benchmark
    from agents.experiments.entrants import Learner, parse_entrants
    from agents.experiments.tables import display_table, notes
    from agents.learned.settings import DEFAULT_ALGO, TrainSettings
    from agents.scoring.protocol import Protocol, split_trace
    from agents.storage import output_folder, require_writable
    from marc_env import SCENARIOS, InputError, load_scenario, make_scenario
    from marc_env.errors import whole
    from marc_env.files.text import as_path
    from marc_env.registration import DEFAULT_ID, full_id

    if resume and not (out and (as_path(out) / MANIFEST).is_file()):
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
    entrants = parse_entrants(agent or [DEFAULT_ALGO], settings=settings)
    each_seed = range(first_seed, first_seed + whole("seeds", seeds, 1, MAX_SEEDS))
    protocol = Protocol(**flags.given(episodes=episodes, slots=slots, seed=eval_seed))
    with output_folder(out, "benchmark") as folder:
        require_writable(folder)
        how = f"To carry on, run the same command with --resume --out {shlex.quote(str(folder))}"
        with resumable(folder / MANIFEST, how), progress_bars() as report:
            plays = sum(seeds if isinstance(entrant, Learner) else 1 for entrant in entrants)
            for name, cell in cells.items():
                tell_scoring_time(split_trace(cell)[1], protocol, plays, f"{name}: ")
            summary = run_benchmark(
                cells,
                entrants,
                folder,
                seeds=each_seed,
                protocol=protocol,
                jobs=jobs,
                scheduler=scheduler,
                report=report,
            )
    print_table(*display_table(summary, brief=True), text_columns=2, strong=2)
    for note in notes(summary):
        say(note)
    for failure in summary["failures"]:
        say(f"FAILED {failure['cell']}: {failure['error']}")
    say(f"Report: {folder / 'report.html'}")
    if summary["failures"]:
        say(how)
        raise typer.Exit(1)
