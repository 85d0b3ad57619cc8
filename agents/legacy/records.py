"""Upgrading the settings and results that earlier releases wrote as JSON."""

import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from agents.legacy import corrected
from agents.scoring.episodes.placements import placements_for
from agents.scoring.statistics import ratio
from marc_env import Scenario

# Release 0.2 took the penalised bound on eight episodes, however short.
_TRUSTED_SLOTS = 4000
_HIDDEN_UNITS = 8  # of release 0.1's scorer


def training(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert a learner's saved training settings to the current format.

    Model-informed PPO ("scorer") from release 0.1, known by its lack of `copies`, gets the
    hyperparameter `hidden`, which selects the network that it had then.
    """
    recorded = stored.get("hyperparameters", {})
    if stored.get("algo", "scorer") != "scorer" or "copies" in recorded or stored.get("learner"):
        return stored
    return stored | {"hyperparameters": {"hidden": _HIDDEN_UNITS} | recorded}


def hyperparameters(data: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Return the hyperparameters in a saved model's `data`.

    Release 0.1 did not record them, so those in `names` are then read from SB3's own fields.
    """
    if data["marc"].get("hyperparameters") is not None:
        return data["marc"]["hyperparameters"]
    recorded = {
        key: value for key, value in data.items() if key in names and isinstance(value, int | float)
    }
    recorded |= {key: value for key, value in data["policy_kwargs"].items() if key in names}
    return recorded | {"learning_rate": float(data["learning_rate"]["start"])}


def evaluation(stored: dict[str, Any], record: dict[str, Any], scored: Scenario) -> dict[str, Any]:
    """Upgrade a job's stored evaluation to today's form, deriving the delay metrics it lacks.

    `scored` is the scenario that it was made on.
    """
    stored = corrected.evaluation(stored, record, scored)
    others = stored.get("others", {})
    if "mean_delay" in others:
        return stored
    name = _meaning_of_delay(scored.deadline)
    others = others | {name: stored["delay"]}
    if scored.deadline is None:
        others["mean_delay"] = ratio(stored["backlog"], np.mean(stored["episode_throughput"]))
    margins = stored.get("margins")
    if margins:
        margins = margins | {name: margins.get("delay")}
    return stored | {"others": others, "margins": margins}


def _meaning_of_delay(deadline: int | None) -> str:
    """Return today's name of an old record's "delay" metric: relay delay, or mean delay."""
    return "relay_delay" if deadline is None else "mean_delay"


def _delays_of_scorecard(card: dict[str, Any]) -> dict[str, Any]:
    """Derive today's delay metrics from an old scorecard that has only "delay".

    Without a deadline, Little's law gives the mean delay too, but not its interval.
    """
    deadline = card["scenario"].get("deadline")
    name = _meaning_of_delay(deadline)
    delays = {}
    for suffix in ("", "_interval"):
        if f"delay{suffix}" in card:
            delays[f"{name}{suffix}"] = card[f"delay{suffix}"]
    if deadline is None and "backlog" in card:
        delays["mean_delay"] = {
            agent: ratio(backlog, card["throughput"][agent])
            for agent, backlog in card["backlog"].items()
        }
    return delays


def baselines(record: dict[str, Any], scored: Scenario) -> dict[str, Any]:
    """Return the baseline scores and bounds in a job's `record`, in today's form.

    `scored` is the scenario that they were evaluated on.
    """
    stored = _with_list_of_bounds(record["yardstick"])
    evaluations = {
        name: evaluation(fields, record, scored) for name, fields in stored["evaluations"].items()
    }
    stored = stored | {"evaluations": evaluations}
    if "rows" in stored or scored.placement_table is None:
        return stored
    # Release 0.3 scored the last placements, and took its curves on the first eight.
    rows = list(range(len(scored.placement_table)))
    count = len(placements_for(scored, stored["protocol"]["episodes"], 0))
    return stored | {"rows": {"evaluation": rows[-count:], "validation": rows[:8]}}


def _with_list_of_bounds(stored: dict[str, Any]) -> dict[str, Any]:
    """Return stored baseline scores with their bounds as a list.

    Up to release 0.2, each kind of bound had a form of its own.
    """
    if isinstance(stored["bounds"], list):  # release 0.3 said only in a note that a bound was lost
        lost = any("is left out, and may be tighter" in note for note in stored["notes"])
        return {"is_whole": not lost} | stored
    from agents.scoring.bounds import Bound, hindsight_from

    throughput = {
        name: np.array(fields["episode_throughput"])
        for name, fields in stored["evaluations"].items()
    }
    best = throughput[stored["agent"]]
    predicted = dict(stored["bounds"])
    bounds = []
    notes = []
    if "programme" in predicted:
        bounds.append(Bound("optimum", best.tolist(), predicted["programme"]["error"], len(best)))
    penalised = predicted.pop("penalised", None)
    if penalised:
        by_episode = (throughput["fitted"] + penalised["gap"]).tolist()
        episodes = int(penalised["episodes"])
        bounds.append(Bound("penalised", by_episode, penalised["error"], episodes))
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
    return kept | {
        "bounds": [vars(bound) for bound in bounds],
        "predicted": predicted,
        "notes": notes,
    }


def scorecard(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert saved evaluation results to the current format, with notes on later bug fixes.

    Release 0.1 saved no upper bound, and release 0.2 no confidence intervals for fractions of it.
    """
    from marc_env.theory.sampling import margin_of

    nothing = dict.fromkeys(stored["throughput"])
    card: dict[str, Any] = {"share_of_bound_interval": nothing, "notes": [], "bound": None} | stored
    card["notes"] = card["notes"] + corrected.corrections(card.get("versions", {}), card)
    if "mean_delay" not in card:
        card |= _delays_of_scorecard(card)
    if "versus" not in card:  # up to release 0.2, tables gave the difference to the λ-policy
        card |= {
            "own_reward": False,
            "versus": "lambda",
            "difference": card["difference_to_lambda"],
        }
    bound = card["bound"]
    if bound:
        sampled = bound["kind"] != "optimum" and bound["error"]
        margin = margin_of(bound["error"], bound["episodes"]) if sampled else None
        card["bound"] = {"margin": margin} | bound
    else:
        best = card["yardstick"]
        card["share_of_bound"] = card.get("share_of_optimum", nothing)
        card["notes"] = [f"The {best['kind']} is that of '{best['agent']}'.", *card["notes"]]
    return card


def job_home(scenario_name: str, agent: str | None, slug: Callable[[str], str]) -> Path:
    """Return the folder that a job had up to release 0.2, relative to its benchmark's.

    Those releases used a Windows device's name, or one like "Name-v0", as a folder name unchanged.
    """

    def old_slug(name: str) -> str:
        """Return the folder name that release 0.2 gave to a scenario's or an agent's name."""
        if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}|[A-Z][A-Za-z]{0,30}-v\d", name):
            return name
        return re.sub(r"^(\w{3,4})-\.", r"\1.", slug(name))

    return Path("cells", old_slug(scenario_name), old_slug(agent) if agent else "_yardstick")
