"""The notes under a table of results: what was scored, and what the agents had trained on."""

from collections.abc import Sequence

from agents.scoring.comparison.entry import Entry, Origin
from agents.scoring.episodes.held_out import rows_played
from agents.scoring.episodes.placements import FEWEST_PLACEMENTS
from agents.scoring.episodes.setting import Setting
from agents.support.records import table_of
from marc_env.rules.whole_packets import uneven_buffer_note


def setting_notes(setting: Setting) -> list[str]:
    """Return footnotes for a results table on how the evaluation episodes were set up.

    They cover a buffer size that is no whole number of packets, unused rows of a measured SNR
    trace, and the user positions that were evaluated.
    """
    scenario = setting.scenario
    notes = []
    uneven_buffer = uneven_buffer_note(scenario)
    if uneven_buffer is not None:
        notes.append(uneven_buffer)
    if scenario.trace is not None:
        played = rows_played(setting)
        if played < len(scenario.trace):
            notes.append(
                f"The episodes play {played:,} of the {len(scenario.trace):,} rows that could be "
                "scored. To play them all, set trace_window to none and give no number of slots."
            )
    if setting.placements:
        notes += _placement_notes(setting)
    return notes


def _placement_notes(setting: Setting) -> list[str]:
    """Return footnotes on how many sets of user positions were evaluated, and which ones."""
    count = len(setting.placements)
    table = setting.scenario.placement_table
    unseen = " that no training meets" if table is None else ""
    notes = [
        f"The episodes are on {count} placements{unseen}, each with its own bound. A share is "
        "total over total, and intervals are over the placements."
    ]
    if table is not None and count < len(table):
        rows = [placement.row + 1 for placement in setting.placements]
        notes.append(
            f"Of the {len(table):,} rows that could be scored, they are {count} between row "
            f"{min(rows):,} and row {max(rows):,}. The result's file lists them under placements."
        )
    if count < FEWEST_PLACEMENTS:
        notes.append(f"With fewer than {FEWEST_PLACEMENTS}, an interval is rough.")
    return notes


def entry_notes(setting: Setting, entries: Sequence[Entry], held_out: bool) -> list[str]:
    """Return a results table's footnotes on what the agents observed and had trained on.

    `held_out` says that the evaluated rows of measured SNRs or user positions were not trained on.
    """
    notes = [entry.note for entry in entries if entry.note]
    for entry in entries:
        of_runs = [note for training in entry.trainings for note in training.get("notes", [])]
        notes += [f"{entry.name}: {note}" for note in of_runs]
        if entry.imitation:
            notes.append(
                f"{entry.name} first cloned the actions of {entry.imitation['expert']}. Its steps, "
                "training time and learning speed count only what followed."
            )
    skipping = [entry.name for entry in entries if entry.skips_wrapper]
    if skipping:
        notes.append(f"These read the plain observations too: {', '.join(skipping)}.")
    for entry in entries:
        if entry.origin is not None:
            notes += _wrapper_of_run_notes(setting, entry.name, entry.origin)
    if setting.scenario.table is not None and not held_out:
        notes += _overlap_notes(setting, entries)
    return list(dict.fromkeys(notes))


def _run_called(name: str) -> str:
    """Return how a footnote names a saved training run: "run NAME", or "run" by default."""
    return "run" if name == "learned" else f"run {name}"


def _wrapper_of_run_notes(setting: Setting, name: str, origin: Origin) -> list[str]:
    """Return a footnote if an agent is evaluated without its training wrapper, or an edited one."""
    trained_under = origin.protocol.get("wrapper")
    if trained_under is None:
        return []
    run = _run_called(name)
    if setting.wrapper is None:
        return [f"The {run} trained under {trained_under}, which is not applied here."]
    current = setting.wrapper.recorded()
    has_changed = any(origin.protocol.get(key, current[key]) != current[key] for key in current)
    if setting.wrapper.name == trained_under and has_changed:
        return [f"The wrapper's code has changed since the {run} trained under it."]
    return []


def _overlap_notes(setting: Setting, entries: Sequence[Entry]) -> list[str]:
    """Return warnings of train/test overlap in the rows of measured SNRs or user positions."""
    keyword = "trace" if setting.scenario.trace is not None else "placements"
    table = "trace" if keyword == "trace" else "table of placements"
    digest = setting.scenario.digested()[keyword]
    notes = []
    for entry in entries:
        run = _run_called(entry.name)
        if entry.origin is None:
            notes.append(f"No rows of the {table} are held out: an agent may have trained on any.")
        elif entry.origin.scenario.get(keyword) == digest:
            notes.append(f"The {table} includes the rows that the {run} trained on.")
        elif table_of(entry.origin.scenario):
            notes.append(f"The {table} may share rows with the one that the {run} trained on.")
    return notes
