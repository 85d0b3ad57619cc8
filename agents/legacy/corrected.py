"""The results of earlier releases that have been corrected since."""

from typing import Any

from marc_env import Scenario


def _precedes_corrections(versions: dict[str, str]) -> bool:
    """Tell whether release 0.3 or an earlier one made a result."""
    return versions.get("marc-env", "").startswith(("0.1.", "0.2.", "0.3."))


def corrections(versions: dict[str, str], settings: dict[str, Any]) -> list[str]:
    """Return a note if a result that these versions made or began is one that was since corrected.

    Args:
        versions: as a record has them.
        settings: has its "scenario" and its "protocol".
    """
    if not _precedes_corrections(versions):
        return []
    cell = settings["scenario"]
    faults = []
    if _may_have_had_ties(settings):
        faults.append("it gave ties to the user or relay with the lowest number")
    has_independent_slots = not (
        cell.get("placements") or cell["trace"] or cell["channel"] or any(cell["correlation"])
    )
    if cell.get("rates") and not has_independent_slots:
        faults.append("its intervals of the outage were too narrow")
    if _had_no_optimum(cell):
        faults.append("it gave shares of a looser bound, where the optimum may now be known")
    if cell.get("placements") not in (None, "random"):
        faults.append("it scored only the last rows of a table of placements")
    if settings["protocol"].get("wrapper"):
        faults.append(
            "it dropped a wrapper's masks, repeated its own random draws in every episode, and "
            "scored NormalizeReward"
        )
    if not faults:
        return []
    return [
        f"This holds work of marc-env {versions['marc-env']}, which has been corrected since, "
        "and may differ from new scores: "
        f"{'; '.join(faults)}. To work it out anew, use another folder."
    ]


def comparable_protocol(config: dict[str, Any]) -> dict[str, Any]:
    """Return a run's protocol, less a digest of its wrapper's code that has an old form."""
    if not _precedes_corrections(config.get("versions") or {}):
        return config["protocol"]
    return {key: value for key, value in config["protocol"].items() if key != "wrapper_code"}


def _had_no_optimum(cell: dict[str, Any]) -> bool:
    """Tell whether a scenario is of the kind that is now solved on a coarse grid."""
    if cell.get("rates") or cell.get("arrival_rate") or cell["trace"]:
        return False
    if any(cell["correlation"]) or min(cell["csi_accuracy"]) < 1:
        return False
    has_several_buffers = cell.get("relays", 1) > 1 and cell["buffer_size"] is not None
    return has_several_buffers or cell.get("deadline") is not None


def _may_have_had_ties(settings: dict[str, Any]) -> bool:
    """Tell whether an analytic scheduler's score could depend on the order of users or relays."""
    cell = settings["scenario"]
    if (settings.get("agent") or {}).get("analytic") in ("ba", "mml"):
        return True
    has_rounded_snrs = cell.get("rates") or cell["trace"] or cell["channel"]
    has_equal_choices = cell.get("deadline") or cell.get("relays", 1) > 1
    has_missing_links = None in cell.get("gains_db", [])
    is_noisy = min(cell["csi_accuracy"]) < 1
    return bool(has_rounded_snrs or has_equal_choices or has_missing_links or is_noisy)


def evaluation(stored: dict[str, Any], record: dict[str, Any], cell: Scenario) -> dict[str, Any]:
    """An evaluation in a job's `record`. Release 0.3's margin of clustered outages is withheld."""
    margins = stored.get("margins") or {}
    if "outage" in margins and not cell.independent and _precedes_corrections(record["versions"]):
        return stored | {"margins": margins | {"outage": None}}
    return stored
