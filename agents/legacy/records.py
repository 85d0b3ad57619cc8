"""The settings and results that earlier releases wrote as JSON."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from agents.legacy.corrected import corrections, evaluation
from agents.scoring.placements import placements_for
from marc_env import Scenario

# Release 0.2 took the penalised bound on eight episodes, however short.
_TRUSTED_SLOTS = 4000
_HIDDEN_UNITS = 8  # of release 0.1's scorer


def training(stored: dict[str, Any]) -> dict[str, Any]:
    """A learner's settings. Release 0.1's scorer has no `copies`: it is a `ScorerPolicy`."""
    given = stored.get("hyperparameters", {})
    if stored.get("algo", "scorer") != "scorer" or "copies" in given:
        return stored
    return stored | {"hyperparameters": {"hidden": _HIDDEN_UNITS} | given}


def hyperparameters(data: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Those in a model's `data`. Release 0.1 left it to SB3 to record them."""
    if data["marc"].get("hyperparameters") is not None:
        return data["marc"]["hyperparameters"]
    found = {key: x for key, x in data.items() if key in names and isinstance(x, int | float)}
    found |= {key: x for key, x in data["policy_kwargs"].items() if key in names}
    return found | {"learning_rate": float(data["learning_rate"]["start"])}


def baselines(record: dict[str, Any], scored: Scenario) -> dict[str, Any]:
    """The yardstick in a job's `record`, for the scenario that it was `scored` on."""
    stored = _with_list_of_bounds(record["yardstick"])
    evaluations = {name: evaluation(x, record, scored) for name, x in stored["evaluations"].items()}
    stored = stored | {"evaluations": evaluations}
    if "rows" in stored or scored.placement_table is None:
        return stored
    # Release 0.3 scored a table's last rows, and took its curves on the first eight.
    rows = list(range(len(scored.placement_table)))
    count = len(placements_for(scored, stored["protocol"]["episodes"], 0))
    return stored | {"rows": {"evaluation": rows[-count:], "validation": rows[:8]}}


def _with_list_of_bounds(stored: dict[str, Any]) -> dict[str, Any]:
    """Up to release 0.2, each bound of a yardstick had a form of its own."""
    if isinstance(stored["bounds"], list):  # release 0.3 said only in a note that a bound was lost
        lost = any("is left out, and may be tighter" in note for note in stored["notes"])
        return {"is_whole": not lost} | stored
    from agents.scoring.bounds import Bound, hindsight_from

    played = {name: np.array(e["episode_throughput"]) for name, e in stored["evaluations"].items()}
    best, predicted, bounds, notes = played[stored["agent"]], dict(stored["bounds"]), [], []
    if "programme" in predicted:
        bounds.append(Bound("optimum", best.tolist(), predicted["programme"]["error"], len(best)))
    if penalised := predicted.pop("penalised", None):
        each, episodes = (played["fitted"] + penalised["gap"]).tolist(), int(penalised["episodes"])
        bounds.append(Bound("penalised", each, penalised["error"], episodes))
        if 0 < episodes * stored["protocol"]["slots"] < _TRUSTED_SLOTS:
            notes.append(
                "The stored penalised bound rests on too few slots for its interval to be "
                "trusted: use another folder to work it out anew."
            )
    if stored["hindsight"]:
        bounds.append(hindsight_from(stored["hindsight"], best))
    if stored.get("dual"):
        bounds.append(Bound("dual", stored["dual"], stored["dual_error"], len(best)))
    kept = {key: stored[key] for key in ("protocol", "agent", "evaluations", "validation")}
    return kept | {"bounds": [vars(b) for b in bounds], "predicted": predicted, "notes": notes}


def scorecard(stored: dict[str, Any]) -> dict[str, Any]:
    """A scorecard. That of release 0.1 has no bound, and that of 0.2 no intervals of its shares."""
    from marc_env.theory.sampling import margin_of

    nothing = dict.fromkeys(stored["throughput"])
    card: dict[str, Any] = {"share_of_bound_interval": nothing, "notes": [], "bound": None} | stored
    card["notes"] = card["notes"] + corrections(card.get("versions", {}), card)
    if "versus" not in card:  # up to release 0.2, tables gave the difference to the λ-policy
        card |= {
            "own_reward": False,
            "versus": "lambda",
            "difference": card["difference_to_lambda"],
        }
    if bound := card["bound"]:
        sampled = bound["kind"] != "optimum" and bound["error"]
        margin = margin_of(bound["error"], bound["episodes"]) if sampled else None
        card["bound"] = {"margin": margin} | bound
    else:
        best = card["yardstick"]
        card["share_of_bound"] = card.get("share_of_optimum", nothing)
        card["notes"] = [f"The {best['kind']} is that of '{best['agent']}'.", *card["notes"]]
    return card


def job_home(scenario_name: str, agent: str | None, slug: Callable[[str], str]) -> Path:
    """A job's folder up to release 0.2, which took a device's name or any id's form for plain."""

    def old_slug(name: str) -> str:
        if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}|[A-Z][A-Za-z]{0,30}-v\d", name):
            return name
        return re.sub(r"^(\w{3,4})-\.", r"\1.", slug(name))

    return Path("cells", old_slug(scenario_name), old_slug(agent) if agent else "_yardstick")
