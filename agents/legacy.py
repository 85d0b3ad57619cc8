"""What earlier releases stored, in today's form. No other module knows their records."""

from typing import Any

import numpy as np

from agents.scoring.bounds import Bound, hindsight_from
from marc_env.theory.sampling import margin_of

# Before release 0.3, the penalised bound rested on eight episodes, however short.
_TRUSTED_SLOTS = 4000


def yardstick(stored: dict[str, Any]) -> dict[str, Any]:
    """A benchmark's record of a yardstick. Before release 0.3, each bound had a form of its own."""
    if isinstance(stored["bounds"], list):
        return stored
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
    nothing = dict.fromkeys(stored["throughput"])
    card: dict[str, Any] = {"share_of_bound_interval": nothing, "notes": [], "bound": None} | stored
    if bound := card["bound"]:
        sampled = bound["kind"] != "optimum" and bound["error"]
        margin = margin_of(bound["error"], bound["episodes"]) if sampled else None
        card["bound"] = {"margin": margin} | bound
    else:
        best = card["yardstick"]
        card["share_of_bound"] = card.get("share_of_optimum", nothing)
        card["notes"] = [f"The {best['kind']} is that of '{best['agent']}'.", *card["notes"]]
    return card


class Deliveries:
    """Checkpoints of release 0.2 hold one, with sums for the next point of a curve."""
