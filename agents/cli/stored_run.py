"""The RUN argument of `marc evaluate` and `marc render`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from agents.experiments.entrants import StoredRun
from agents.learned.model_file import ModelFile
from agents.learned.run_folder import RunFolder
from agents.support.records import from_description, table_of
from marc_env import InputError, Scenario


def open_run(run: Path) -> tuple[StoredRun, RunFolder | None, Callable[..., Scenario]]:
    """The model, its run folder if it is in one, and a function that gives its scenario."""
    entrant = StoredRun.open("learned", run)  # first: it knows best what is wrong with a file
    folder = RunFolder.holding(run)
    if folder.config_file.is_file():
        return entrant, folder, folder.scored_scenario

    def recorded_in_model(**changes: Any) -> Scenario:
        description = ModelFile.parse(entrant.model, str(run)).marc["scenario"]
        if keyword := table_of(description):
            raise InputError(
                f"{run} is not in its run folder, which has the {keyword} that it trained on: "
                f"give --env and --{keyword}"
            )
        return from_description(description, **changes)

    return entrant, None, recorded_in_model
