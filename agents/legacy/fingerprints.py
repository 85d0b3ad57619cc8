"""The fingerprint that release 0.3 took of a value, worked out from today's objects.

It held the modules and all attributes of our objects, and imported every module of the user's that
a function might import. A change to either in a class of ours needs a line here.
"""

import contextlib
import importlib
from types import FunctionType, ModuleType
from typing import Any

from agents.base import Agent
from agents.scoring.wrappers.wrapper import Wrapper
from marc_env import Scenario
from marc_env.channels.protocol import Checked
from marc_env.scenario.keywords import KEYWORDS
from marc_env.support import lazy_imports
from marc_env.support.fingerprint import STATE, Fingerprint, Walk, is_users_code, short_hash
from marc_env.support.plugins import is_ours

# Where our classes and functions were, if a user's code may hold them and they have moved.
_HOMES = {
    "Evaluation": "agents.scoring.playing",
    "OwnLearner": "agents.experiments.entrants",
    "Wrapper": "agents.scoring.objective",
    "episode_length": "agents.scoring.playing",
    "evaluation_channels": "agents.scoring.playing",
    "require_plain": "marc_env.envs.observation",
    "rows_played": "agents.scoring.protocol",
    "split_trace": "agents.scoring.protocol",
    "trace_rows": "agents.scoring.protocol",
}
# Today's modules that had another name.
_MODULES = {
    "agents.analytic.greedy": "agents.analytic.priced",
    "agents.experiments.agent_arguments": "agents.experiments.entrants",
    "agents.sb3.buffers": "agents.sb3.copies",
    "agents.sb3.mean_gain_features": "agents.sb3.placement",
    "agents.sb3.queue_features": "agents.sb3.places",
    "agents.sb3.vec_wrappers": "agents.sb3.aids",
    "agents.scoring.comparison.result": "agents.scoring.result",
    "agents.scoring.comparison.scorecard": "agents.scoring.scorecard",
    "agents.scoring.episodes.placements": "agents.scoring.placements",
    "agents.scoring.episodes.setting": "agents.scoring.setting",
    "agents.scoring.rollout.loop": "agents.scoring.playing",
    "agents.scoring.rollout.predictor": "agents.scoring.predictor",
    "agents.support.rng_lock": "agents.support.turns",
}
# The attributes that our classes have gained.
_GAINED = {
    "Evaluation": {"masked"},
    "LearnedAgent": {"ignores_masks"},
    "_RoundRobin": {"_order"},
}
_LATER_KEYWORDS = ("delay_price", "energy_price", "idle")
# Our classes whose old attributes cannot be worked out, such as an environment's working space.
_LOST = {"MarcEnv", "MarcVectorEnv", "ScoreCallback", "Scorecard"}


class OldWalk(Walk):
    """Hashes a user's code and data as release 0.3 did. This imports, and so runs, their modules.

    Attributes:
        lost: the classes that it met whose old hash can no longer be reproduced.
    """

    def __init__(self) -> None:
        super().__init__(is_users_code)
        self.lost: set[str] = set()

    def fingerprint(self, value: Any) -> Fingerprint:
        """Hash a value and the code it uses, as release 0.3 did. Call this once per `OldWalk`."""
        digest = self.digest_or_random(value)
        files = self.files()
        return Fingerprint(short_hash(digest, files), files)

    def _meet_lazy_imports(self, function: FunctionType, modules: list[ModuleType]) -> set[str]:
        package = function.__globals__.get("__package__")
        for code in lazy_imports.nested_code(function.__code__):
            for name in lazy_imports.imported_names(code, package):
                if lazy_imports.locate(name.partition(".")[0]) is None:
                    continue
                with contextlib.suppress(Exception):  # it is no module, or it failed then too
                    modules.append(importlib.import_module(name))
        return set()

    def _home(self, module: str, code: type | FunctionType) -> str:
        if not is_ours(module):
            return module
        if code.__qualname__ == "Programme":
            return "marc_env.theory.programme"
        if module.startswith("marc_env.theory."):  # it had no folders
            return f"marc_env.theory.{module.rpartition('.')[2]}"
        return _HOMES.get(code.__qualname__) or _MODULES.get(module, module)

    def _function(self, function: FunctionType) -> list[Any]:
        if function.__qualname__ == "LearnedAgent.predict" and is_ours(function.__module__):
            function = vars(Agent)["predict"]  # it inherited that
        return super()._function(function)

    def _held_by(self, value: Any) -> list[Any]:
        ours = {kind.__name__ for kind in type(value).__mro__ if is_ours(kind.__module__)}
        self.lost |= ours & _LOST
        if isinstance(value, Wrapper) and value.code is not None:
            value = value._replace(code=self._inner_fingerprint(value.factory))
        parts = super()._held_by(value)
        if isinstance(value, Scenario):
            kept = [name for name in (*KEYWORDS, "_given") if name in vars(value)]
            kept = [name for name in kept if name not in _LATER_KEYWORDS or getattr(value, name)]
            parts[STATE] = {name: getattr(value, name) for name in (*kept, "channel_model")}
        elif isinstance(value, Checked) and value.code is not None:
            parts[STATE] = parts[STATE] | {"code": self._inner_fingerprint(value.model)}
        elif "PlannerPolicy" in ours:
            parts[STATE] = _with_counts_slots(parts[STATE])
        for kind in ours & _GAINED.keys():
            parts[STATE] = {
                name: x for name, x in parts[STATE].items() if name not in _GAINED[kind]
            }
        return parts

    def _inner_fingerprint(self, value: Any) -> Fingerprint:
        """Recompute the code hash that a user's wrapper or channel object stored in release 0.3."""
        walk = OldWalk()
        found = walk.fingerprint(value)
        self.lost |= walk.lost
        return found


def _with_counts_slots(planner: dict[str, Any]) -> dict[str, Any]:
    """Return a planning policy's attributes as release 0.3 had them, to reproduce its old hash.

    That release always had `counts_slots`, right after `horizon`.
    """
    attributes = {}
    for name, value in planner.items():
        attributes[name] = value
        if name == "horizon":
            attributes["counts_slots"] = value is not None
    return attributes
