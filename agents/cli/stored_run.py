"""The RUN argument of `marc evaluate` and `marc render`."""

from collections.abc import Callable
from pathlib import Path

from agents.experiments.entrants import StoredRun
from agents.learned.run_folder import RunFolder
from marc_env import Scenario


def open_run(run: Path) -> tuple[StoredRun, RunFolder | None, Callable[[], Scenario]]:
    """The model, its run folder if it is in one, and a function that gives its scenario."""
    entrant = StoredRun.open("learned", run)  # first: it knows best what is wrong with a file
    folder = RunFolder.holding(run)
    if folder.config_file.is_file():
        return entrant, folder, folder.scored_scenario

    def recorded_in_model() -> Scenario:
        from agents.learned.agent import load

        return load(run).scenario

    return entrant, None, recorded_in_model
