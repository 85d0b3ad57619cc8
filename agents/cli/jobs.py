"""What `marc benchmark` and `marc sweep` share: the flags for their jobs, and running them."""

import contextlib
import shlex
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from agents.cli import flags
from agents.cli.spelling import count_option
from agents.support.progress import duration
from marc_env import InputError, Scenario
from marc_env.errors import whole
from marc_env.support.text import as_path

if TYPE_CHECKING:
    from agents.cli.agent_values import Values
    from agents.experiments.agent_specs import Entrant

AGENT_HELP = (
    f"A learner to train ({flags.LEARNERS}, or an SB3 algorithm as module:Class), or "
    f"{flags.AGENTS}. Repeatable."
)


# The training flags of `marc train`, as lists, so that a second value does not go unnoticed.
_Steps = Annotated[list[int] | None, get_args(flags.Steps)[1]]
_Envs = Annotated[list[int] | None, get_args(flags.Envs)[1]]
_Clock = Annotated[list[bool] | None, get_args(flags.Clock)[1]]
_Shaping = Annotated[list[bool] | None, get_args(flags.Shaping)[1]]
_Imitate = Annotated[list[str] | None, get_args(flags.Imitate)[1]]
_ExpertSamples = Annotated[list[int] | None, get_args(flags.ExpertSamples)[1]]


@dataclass
class JobFlags:
    """The flags of `marc benchmark` and `marc sweep` for training, scoring and running jobs."""

    learner: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]MODULE:FUNCTION",
            help="Your learn(run), which returns the trained agent. It is called once per seed. "
            "Repeatable.",
        ),
    ] = None
    seeds: Annotated[int, count_option("Training seeds for each learner.")] = 5
    first_seed: Annotated[int, typer.Option(help="The first training seed.")] = 0
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Finished jobs in it are skipped. Unfinished ones resume, which runs the code "
            "in their checkpoints. Default: new, under runs/.",
        ),
    ] = None
    jobs: Annotated[
        int | None, typer.Option(help="Local processes. Default: one per usable core, up to 8.")
    ] = None
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run the jobs on this Dask scheduler's workers."),
    ] = None
    resume: Annotated[
        bool,
        typer.Option(
            "--resume",
            help="Fail unless --out holds jobs to resume. Resuming runs the code that is "
            "pickled in its checkpoints: resume only what you trust.",
        ),
    ] = False
    redo: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Replace this agent's jobs in --out. The old ones are deleted once all the new "
            "ones are done. Repeatable.",
        ),
    ] = None
    unchanged: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Declare that your edit did not change how this agent, wrapper or channel acts. "
            "Its jobs are reused, and the tables say so. Repeatable.",
        ),
    ] = None
    steps: _Steps = None
    envs: _Envs = None
    clock: _Clock = None
    shaping: _Shaping = None
    imitate: _Imitate = None
    expert_samples: _ExpertSamples = None
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="[NAME.]KEY=VALUE",
            help="A hyperparameter of every learner, such as gamma=0.99, or of one, such as "
            "a.gamma=0.9. KEY may also be steps, envs, clock, shaping, imitate or expert_samples. "
            "Repeatable.",
        ),
    ] = None
    episodes: flags.Episodes = None
    slots: flags.Slots = None
    eval_seed: flags.EvalSeed = None
    wrapper: flags.Wrapper = None
    versus: flags.Versus = None

    def __post_init__(self) -> None:
        self._began = time.perf_counter()

    def took(self) -> str:
        """Return a sentence that says how long the command has run so far."""
        return f"This command took {duration(time.perf_counter() - self._began)}."

    def entrants(self, agents: list[str]) -> tuple[list["Entrant"], "Values"]:
        """Return the agents of `--learner` and `--agent`, and the training settings they got."""
        from agents.cli.agent_values import parse_values, with_values
        from agents.experiments.agent_arguments import parse_entrants, parse_learner
        from agents.experiments.agent_specs import FIELDS

        entrants = [*map(parse_learner, self.learner or []), *parse_entrants(agents)]
        by_flag = {key: getattr(self, key) for key in FIELDS if getattr(self, key)}
        values = parse_values(self.overrides or [], by_flag, entrants)
        return with_values(entrants, values), values

    @contextlib.contextmanager
    def running(
        self, kind: str, scenarios: Mapping[str, Scenario], entrants: list["Entrant"]
    ) -> Iterator[dict[str, Any]]:
        """Prepare the output folder and progress bars, and yield the keywords for `run_benchmark`.

        A large job's time is estimated first. If the job is interrupted, the user is told how to
        resume it.

        Args:
            kind: "benchmark" or "sweep", for messages and the name of a new folder.
            scenarios: the scenarios to estimate the scoring time of, by name.
            entrants: the specifications of the agents to train or score.
        """
        from agents.cli.estimate import tell_scoring_time
        from agents.cli.output import progress_bars, resumable
        from agents.experiments.benchmark import MAX_SEEDS
        from agents.experiments.manifest import MANIFEST, holds_benchmark
        from agents.scoring.protocol import Protocol, split_trace
        from agents.support.storage import output_folder, require_writable

        if self.resume and not (self.out and holds_benchmark(as_path(self.out))):
            raise InputError(f"--resume needs --out, the folder of a {kind} to carry on with")
        if (self.redo or self.unchanged) and not self.out:
            raise InputError(f"--redo and --unchanged need --out, the folder of an earlier {kind}")
        seed_count = whole("seeds", self.seeds, 1, MAX_SEEDS)
        seeds = range(self.first_seed, self.first_seed + seed_count)
        scoring = flags.scoring(
            self.wrapper, episodes=self.episodes, slots=self.slots, seed=self.eval_seed
        )
        protocol = Protocol(**scoring)
        with output_folder(self.out, kind) as folder:
            require_writable(folder)
            with resumable(folder / MANIFEST, _how_to_resume(folder)), progress_bars() as report:
                evaluations = sum(len(seeds) if entrant.trains else 1 for entrant in entrants)
                for name, scenario in scenarios.items():
                    _, held_out = split_trace(scenario)
                    setting = protocol.setting(held_out)
                    tell_scoring_time(setting, evaluations, f"{name}: ")
                yield {
                    "seeds": seeds,
                    "report": report,
                    "protocol": protocol,
                    "versus": self.versus,
                    "out": folder,
                    "jobs": self.jobs,
                    "scheduler": self.scheduler,
                    "redo": self.redo or (),
                    "unchanged": self.unchanged or (),
                }


def conclude(summary: dict[str, Any], folder: Path, *lines: str) -> None:
    """Print the failed jobs, the `lines` and the report's path. Exit with 1 if a job failed."""
    from agents.cli.output import say
    from agents.report.text import printable

    for failure in summary["failures"]:
        say(printable(f"FAILED {failure['cell']}: {failure['error']}"))
    for line in (*lines, f"Report: {folder / 'report.html'}"):
        say(line)
    if summary["failures"]:
        say(f"The tracebacks are in {folder / 'failures'}. {_how_to_resume(folder)}")
        raise typer.Exit(1)


def _how_to_resume(folder: Path) -> str:
    """Return a sentence that tells the user how to resume the jobs in `folder`."""
    return f"To carry on, run the same command with --resume --out {shlex.quote(str(folder))}"
