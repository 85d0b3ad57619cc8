"""What earlier releases stored, in today's form. No other module knows their records.

Each function takes what a reader has found, and leaves it as it is if it is of today's form.
`marc_env.legacy` knows the old import paths.
"""

import contextlib
import functools
import hashlib
import inspect
import io
import re
import sys
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from agents.scoring.placements import placements_for
from agents.scoring.wrappers import stand_ins
from agents.scoring.wrappers.stack import masking_layer
from agents.scoring.wrappers.wrapped import wrapped_in
from marc_env import InputError, InputWarning, MarcVectorEnv, Scenario
from marc_env.support.fingerprint import LAZY_PREFIX, as_loaded
from marc_env.support.plugins import is_users, unwrapped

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


def code_digests(stored: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A record of an agent, a scenario or a protocol, with today's digest of unchanged code.

    Up to release 0.3, a digest was taken after importing every module that a function might
    import. It can be checked only if this process has imported those of its own accord.
    """
    updated = dict(stored)
    for key in ("code", "object", "channel_code", "wrapper_code"):
        loaded = as_loaded.get(now.get(key, ""))
        if loaded is None or not stored.get(key) or stored[key].startswith(LAZY_PREFIX):
            continue
        if stored[key] == loaded.digest:
            updated[key] = now[key]
        elif loaded.missing:
            warnings.warn(
                "if your code is unchanged and an earlier release stored this folder, import what "
                f'your functions import first: python -c "import {", ".join(loaded.missing)}; '
                'from agents.cli import main; main()" takes the arguments of marc',
                InputWarning,
                stacklevel=2,
            )
    return updated


def scenario(stored: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A scenario's description. Up to release 0.2, only its file stood for a channel's code."""
    stored = code_digests(stored, now)
    return {"channel_code": now["channel_code"]} | stored if "channel_code" in now else stored


# The names by which checkpoints of release 0.3 know these classes.
_Slot = stand_ins.LastSlot
_Single = stand_ins.SingleStandIn
_Vector = stand_ins.VectorStandIn


def wrapped_environment(env: Any) -> None:
    """Bring the `Wrapped` in a restored training `env` up to date. Release 0.3 had no masks."""
    wrapped = wrapped_in(env)
    if wrapped is None or "_masking" in vars(wrapped):
        return
    native = wrapped.unwrapped
    slot = wrapped._slot
    slot.observed = stand_ins.Observed(native.scenario, vars(slot).pop("obs"))
    slot.gains_db = np.asarray(native.gains_db)
    for stand_in in wrapped._stand_ins:
        stand_in._observed = slot.observed
    wrapped._masking = [masking_layer(part) for part in wrapped.parts]


class UnnamedScenarios:
    """The scenarios in a checkpoint of release 0.3 or before, which did not say which they were.

    Each is read as a copy of the run's own. A wrapper may have held others, and `mend` finds them.
    """

    def __init__(self, own: Scenario) -> None:
        self._own = own
        self._were_met = False

    def next(self) -> Scenario:
        """Return what stands for the next such scenario."""
        self._were_met = True
        twin = object.__new__(Scenario)
        vars(twin).update(vars(self._own))  # unlike `copy`, this keeps the digest of a long table
        return twin

    def mend(self, env: Any, wrapper: Any) -> None:
        """Give the wrappers in a restored training `env` the scenarios that new ones hold."""
        wrapped = wrapped_in(env)
        if wrapped is None or not self._were_met:
            return
        native = wrapped.unwrapped
        fresh = wrapper.around(
            MarcVectorEnv(1, self._own, native.max_episode_steps, per_user=native.per_user)
        )
        fresh.reset(seed=0)
        wanted = _scenarios_in(fresh.parts[0])
        if all(each == self._own for each in wanted):
            return
        for part in wrapped.parts:
            held = _scenarios_in(part)
            if len(held) != len(wanted):
                raise InputError(f"it does not say which scenarios {wrapper.name} holds")
            for stand_in, right in zip(held, wanted, strict=True):
                vars(stand_in).clear()
                vars(stand_in).update(vars(right))


def _scenarios_in(wrappers: Any) -> list[Scenario]:
    """Return the scenarios that a stack of wrappers holds, in the order that pickle meets them."""
    found = []

    class Finder(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, Scenario):
                found.append(value)
                return "left out"
            return "left out" if value is wrappers.unwrapped else None

    Finder(io.BytesIO()).dump(wrappers)
    return found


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
    if _baselines_had_ties(cell):
        faults.append("its analytic schedulers gave ties to the lowest number")
    has_independent_slots = not (
        cell.get("placements") or cell["trace"] or cell["channel"] or any(cell["correlation"])
    )
    if cell.get("rates") and not has_independent_slots:
        faults.append("its intervals of the outage were too narrow")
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
        f"This holds work of marc-env {versions['marc-env']}, which has been corrected since: "
        f"{'; '.join(faults)}. To work it out anew, use another folder."
    ]


def _baselines_had_ties(cell: dict[str, Any]) -> bool:
    return bool(cell.get("rates"))


def evaluation(stored: dict[str, Any], record: dict[str, Any], cell: Scenario) -> dict[str, Any]:
    """An evaluation in a job's `record`. Release 0.3's margin of clustered outages is withheld."""
    margins = stored.get("margins") or {}
    if "outage" in margins and not cell.independent and _precedes_corrections(record["versions"]):
        return stored | {"margins": margins | {"outage": None}}
    return stored


def yardstick(record: dict[str, Any], scored: Scenario) -> dict[str, Any]:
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


def job_settings(stored: dict[str, Any], now: dict[str, Any], function: Any) -> dict[str, Any]:
    """A job's settings. Up to release 0.2, only its files stood for a user's `function`."""
    agent = stored.get("agent")
    if agent and "algo" in agent:
        agent = training(agent)
    elif agent and "source" in agent and "code" not in agent and function:
        same_imports = "imports" not in agent or agent["imports"] == _imports_digest(function)
        if same_imports and _is_fixed_by_its_file(function):
            agent = {key: value for key, value in agent.items() if key != "imports"}
            agent["code"] = now["agent"]["code"]
    if agent and now["agent"]:
        agent = code_digests(agent, now["agent"])
    stored = stored | {"protocol": code_digests(stored["protocol"], now["protocol"])}
    return stored | {"agent": agent, "scenario": scenario(stored["scenario"], now["scenario"])}


def _is_fixed_by_its_file(function: Callable[..., Any]) -> bool:
    """Whether `source` can vouch for a function. It cannot for a closure that a call has made."""
    if isinstance(function, functools.partial):
        arguments = repr((function.args, function.keywords))  # which `source` covers, if whole
        whole = "..." not in arguments and " at 0x" not in arguments
        return whole and _is_fixed_by_its_file(function.func)
    module = inspect.getmodule(function)
    if module is None or not hasattr(module, "__file__"):
        return False
    if module.__name__ == "__main__":  # a script's variables may come from its arguments
        return vars(module).get(getattr(function, "__qualname__", "")) is function
    return any(value is function for value in vars(module).values())


def _imports_digest(function: Callable[..., Any]) -> str:
    """What 0.2 recorded of the user's other modules that a function's module imports at its top."""
    first = inspect.getmodule(unwrapped(function))
    found = [first] if first and is_users(first) else []
    for module in found:  # it grows as more are found
        for value in list(vars(module).values()):
            defined = inspect.isclass(value) or inspect.isfunction(value)
            other = sys.modules.get(value.__module__) if defined else value
            is_file = inspect.ismodule(other) and vars(other).get("__file__")
            if other is not None and is_file and other not in found and is_users(other):
                found.append(other)
    digest = hashlib.sha256()
    for module in found[1:]:
        with contextlib.suppress(OSError, TypeError):
            digest.update(inspect.getsource(module).encode())
    return digest.hexdigest()[:16]


class Deliveries:
    """Checkpoints of release 0.2 hold one, with sums for the next point of a curve."""
