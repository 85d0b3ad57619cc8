"""Opening the stored run that the RUN argument of `marc evaluate` or `marc render` names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from agents.experiments.agent_specs import StoredRun
from agents.learned.model_file import ModelFile
from agents.learned.run_folder import RunFolder
from agents.support.records import from_description, table_of
from marc_env import InputError, Scenario


def open_run(run: Path) -> tuple[StoredRun, RunFolder | None, Callable[..., Scenario]]:
    """Open a run folder or a model file.

    Returns:
        The stored agent; its run folder, or None for a model file outside one; and a function that
        returns the scenario to score it on, with any keywords changed.
    """
    entrant = StoredRun.open("learned", run)  # first, for its more specific errors
    folder = RunFolder.holding(run)
    if folder.config_file.is_file():
        return entrant, folder, folder.scored_scenario

    def recorded_in_model(**changes: Any) -> Scenario:
        """Rebuild the scenario saved in the model file, with `changes` to its parameters.

        Raise `InputError` if it needs a file of SNRs or mean gains, which only the run folder has.
        """
        description = ModelFile.parse(entrant.model, str(run)).marc["scenario"]
        keyword = table_of(description)
        if keyword:
            raise InputError(
                f"{run} is not in its run folder, which has the {keyword} that it trained on: "
                f"give --env and --{keyword}"
            )
        return from_description(description, **changes)

    return entrant, None, recorded_in_model
