"""Which rows of a trace or of a table of placements train, and which are held out for the score."""

from typing import Any

import numpy as np

from agents.scoring.placements import FEWEST_PLACEMENTS
from agents.scoring.setting import Setting
from marc_env import InputError, Scenario
from marc_env.channels import Replay

TRAINING_SHARE = 0.7
FEWEST_ROWS = 10  # of a trace to train on, so that some can be held out


def trace_rows(scenario: Scenario) -> dict[str, Any]:
    """For a result: the half-open ranges of a table's rows that train and that score, if any."""
    if scenario.trace is not None:
        rows = len(scenario.trace)
        if rows < FEWEST_ROWS:
            raise InputError(
                f"the trace has {rows} rows: training needs {FEWEST_ROWS}, to hold some out"
            )
        cut = int(rows * TRAINING_SHARE)
    elif scenario.placement_table is not None:
        rows = len(scenario.placement_table)
        if rows <= FEWEST_PLACEMENTS:
            raise InputError(
                f"the table of placements has too few rows ({rows}): training needs more than "
                f"{FEWEST_PLACEMENTS}, as so many are held out for the score"
            )
        cut = min(int(rows * TRAINING_SHARE), rows - FEWEST_PLACEMENTS)
    else:
        return {}
    return {"trace_rows": {"trained": [0, cut], "scored": [cut, rows]}}


def split_trace(scenario: Scenario) -> tuple[Scenario, Scenario]:
    """The scenarios to train on and to score on: a trace's first 70% of rows, and the rest.

    A table of placements is split likewise, with at least 20 rows to score on.
    """
    if scenario.table is None:
        return scenario, scenario
    cut, _ = trace_rows(scenario)["trace_rows"]["scored"]
    keyword, rows = scenario.table
    return scenario.replace(**{keyword: rows[:cut]}), scenario.replace(**{keyword: rows[cut:]})


def rows_played(setting: Setting) -> int:
    """Return how many of a trace's rows a setting's episodes play. The episodes may overlap."""
    rows = len(setting.scenario.trace)
    # A trace whose SNRs are the numbers of its rows shows where each episode starts.
    numbers = np.broadcast_to(np.arange(rows, dtype=np.float64)[:, None], (rows, 3))
    replay = Replay(numbers, setting.scenario.window or rows)
    numbered = setting.in_form(Scenario(gains_db=[0] * 3, channel=replay))
    starts = np.sort(numbered.feed().snr[0, :, 0])
    return int(np.diff(starts).clip(max=setting.slots).sum()) + setting.slots
