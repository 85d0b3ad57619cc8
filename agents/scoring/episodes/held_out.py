"""The train/test split of the rows of a trace or a table of placements."""

from typing import Any

import numpy as np

from agents.scoring.episodes.placements import FEWEST_PLACEMENTS
from agents.scoring.episodes.setting import Setting
from marc_env import InputError, Scenario
from marc_env.channels import Replay

TRAINING_SHARE = 0.7
FEWEST_ROWS = 10  # of a trace to train on, so that some can be held out


def trace_rows(scenario: Scenario) -> dict[str, Any]:
    """Return the train/test split of a scenario's rows of measured SNRs or user positions.

    The form is that of a result: {"trace_rows": {"trained": [0, cut], "scored": [cut, rows]}}, with
    half-open ranges. It is empty for a scenario without such rows. Too few raise `InputError`.
    """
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
    """Split a scenario's measured SNR trace: the first 70% of rows to train, the rest to test.

    A list of placements (the mean link gains for given user positions) is split in the same way,
    with at least 20 rows to score on.

    Args:
        scenario: any scenario. One without a trace or a list of placements is not split.

    Returns:
        The scenario to train on, and the scenario to score on.

    Raises:
        InputError: if there are too few rows to hold some out.

    Examples:
        >>> import numpy as np
        >>> from agents import split_trace
        >>> from marc_env import Scenario
        >>> training, held_out = split_trace(Scenario(trace=np.ones((100, 3))))
        >>> len(training.trace), len(held_out.trace)
        (70, 30)
    """
    if scenario.table is None:
        return scenario, scenario
    cut, _ = trace_rows(scenario)["trace_rows"]["scored"]
    keyword, rows = scenario.table
    training = scenario.replace(**{keyword: rows[:cut]})
    held_out = scenario.replace(**{keyword: rows[cut:]})
    return training, held_out


def rows_played(setting: Setting) -> int:
    """Return how many distinct rows of a measured SNR trace the evaluation episodes cover."""
    rows = len(setting.scenario.trace)
    # A trace whose SNRs are the numbers of its rows shows where each episode starts.
    numbers = np.broadcast_to(np.arange(rows, dtype=np.float64)[:, None], (rows, 3))
    replay = Replay(numbers, setting.scenario.window or rows)
    numbered = setting.in_form(Scenario(gains_db=[0] * 3, channel=replay))
    starts = np.sort(numbered.feed().snr[0, :, 0])
    rows_until_next_start = np.diff(starts).clip(max=setting.slots)
    return int(rows_until_next_start.sum()) + setting.slots
