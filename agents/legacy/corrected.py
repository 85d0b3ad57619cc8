"""The results of earlier releases that have been corrected since."""

from typing import Any

import numpy as np

from agents.support.records import rules_from, scenario_name
from marc_env import SCENARIOS, Scenario


def _is_before(release: str, versions: dict[str, str]) -> bool:
    """Tell whether the marc-env version in `versions` is older than `release`, such as "0.4"."""
    earlier = (f"0.{minor}." for minor in range(1, int(release.removeprefix("0."))))
    return versions.get("marc-env", "").startswith(tuple(earlier))


def corrections(versions: dict[str, str], settings: dict[str, Any]) -> list[str]:
    """Return a note if a stored result may be affected by a bug that a later release fixed.

    Args:
        versions: the library versions that produced the result.
        settings: has its "scenario" and its "protocol", and in a benchmark its "agent".
    """
    faults = []
    if _is_before("0.4", versions):
        faults += _corrected_in_0_4(settings)
    if _is_before("0.5", versions):
        faults += _corrected_in_0_5(settings)
    if not faults:
        return []
    return [
        f"This holds work of marc-env {versions['marc-env']}, which has been corrected since, "
        "and may differ from new scores: "
        f"{'; '.join(faults)}. To work it out anew, use another folder."
    ]


def _corrected_in_0_4(settings: dict[str, Any]) -> list[str]:
    """Return the bugs of release 0.3 and earlier that may affect these settings."""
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
    return faults


def _corrected_in_0_5(settings: dict[str, Any]) -> list[str]:
    """Return the bugs of release 0.4 and earlier that may affect these settings."""
    faults = []
    if _may_be_nearly_deterministic(settings["scenario"]):
        faults.append("on nearly deterministic channels, its optimum and regrets could be wrong")
    if settings["protocol"].get("wrapper"):
        faults.append("it missed what a wrapper changes only late or on good play")
    agent = settings.get("agent") or {}
    if "source" in agent and "steps" in agent:
        faults.append("the speed of a learner of your own rested on its reports alone")
    return faults


def _may_be_nearly_deterministic(cell: dict[str, Any]) -> bool:
    """Tell whether a scenario's channel may be so nearly deterministic that old solvers erred.

    The value function may then be periodic in the backlog. The thresholds on the dB gap between
    relay and direct links come from 90 Rayleigh scenarios that both releases solved: their regrets
    differed by under 0.03% at 5 dB, and by 0.1% at 9 dB. No registered scenario is affected.
    """
    if cell.get("rates") or cell.get("arrival_rate") or f"marc/{scenario_name(cell)}" in SCENARIOS:
        return False
    if cell["trace"] or cell["channel"] or np.any(cell["rician_k"]):
        return True
    has_short_queues = (cell["buffer_size"] or np.inf) < 5 or (cell.get("deadline") or np.inf) <= 3
    if cell.get("placements"):
        return has_short_queues
    gains = np.array([-np.inf if gain is None else gain for gain in cell["gains_db"]])
    links = rules_from(cell).layout.split(gains)
    limit = 8 if has_short_queues else 15
    is_silent = gains.max() + cell["snr_db"] < -120
    return bool(is_silent or links.to_relay.max() >= links.to_base.max() + limit)


def has_curve_on_held_out_rows(config: dict[str, Any]) -> bool:
    """Tell whether a run predates release 0.5, when learning curves used a trace's test split."""
    return _is_before("0.5", config.get("versions") or {})


def comparable_protocol(config: dict[str, Any]) -> dict[str, Any]:
    """Return a run's evaluation options, without a wrapper code hash from before release 0.4."""
    if not _is_before("0.4", config.get("versions") or {}):
        return config["protocol"]
    return {key: value for key, value in config["protocol"].items() if key != "wrapper_code"}


def _had_no_optimum(cell: dict[str, Any]) -> bool:
    """Tell whether a scenario's optimum may be computed now, but was unknown in release 0.3."""
    if cell.get("rates") or cell.get("arrival_rate") or cell["trace"]:
        return False
    if any(cell["correlation"]) or min(cell["csi_accuracy"]) < 1:
        return False
    has_several_buffers = cell.get("relays", 1) > 1 and cell["buffer_size"] is not None
    return has_several_buffers or cell.get("deadline") is not None


def _may_have_had_ties(settings: dict[str, Any]) -> bool:
    """Tell whether a baseline's score could depend on the order of users or relays."""
    cell = settings["scenario"]
    if (settings.get("agent") or {}).get("analytic") in ("ba", "mml"):
        return True
    has_rounded_snrs = cell.get("rates") or cell["trace"] or cell["channel"]
    has_equal_choices = cell.get("deadline") or cell.get("relays", 1) > 1
    has_missing_links = None in cell.get("gains_db", [])
    is_noisy = min(cell["csi_accuracy"]) < 1
    return bool(has_rounded_snrs or has_equal_choices or has_missing_links or is_noisy)


def evaluation(stored: dict[str, Any], record: dict[str, Any], cell: Scenario) -> dict[str, Any]:
    """Return a saved evaluation without its outage confidence interval, if that is too narrow.

    It is so if a release before 0.4 computed it on a channel that is not i.i.d. across slots.
    """
    margins = stored.get("margins") or {}
    if "outage" in margins and not cell.independent and _is_before("0.4", record["versions"]):
        return stored | {"margins": margins | {"outage": None}}
    return stored
