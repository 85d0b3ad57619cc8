"""Restoring the objects in the checkpoints of earlier releases."""

import io
from typing import Any

import cloudpickle
import numpy as np

from agents.scoring.wrappers import stand_ins
from agents.scoring.wrappers.stack import masking_layer
from agents.scoring.wrappers.wrapped import wrapped_in
from marc_env import InputError, MarcVectorEnv, Scenario

# The names by which checkpoints of release 0.3 know these classes.
_Slot = stand_ins.LastSlot
_Single = stand_ins.SingleStandIn
_Vector = stand_ins.VectorStandIn


def wrapped_environment(env: Any) -> None:
    """Add action masks to the wrapped training `env` of a checkpoint of release 0.3, in place."""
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
    """Supplies the scenarios that checkpoints of release 0.3 or earlier omitted from their pickle.

    Each is first loaded as a copy of the run's own scenario. If a user's wrapper held a different
    one, `mend` then restores it.
    """

    def __init__(self, own: Scenario) -> None:
        self._own = own
        self._were_met = False

    def next(self) -> Scenario:
        """Return a copy of the run's scenario, as a placeholder for the pickle's next scenario."""
        self._were_met = True
        twin = object.__new__(Scenario)
        vars(twin).update(vars(self._own))  # unlike `copy`, this keeps the digest of a long table
        return twin

    def mend(self, env: Any, wrapper: Any) -> None:
        """Repair the scenarios held by a user's wrappers in an `env` from an old checkpoint.

        Each placeholder is overwritten with the scenario that a newly built `wrapper` holds.
        """
        wrapped = wrapped_in(env)
        if wrapped is None or not self._were_met:
            return
        native = wrapped.unwrapped
        fresh = wrapper.around(
            MarcVectorEnv(1, self._own, native.max_episode_steps, per_user=native.per_user)
        )
        fresh.reset(seed=0)
        wanted = _scenarios_in(fresh.parts[0])
        if all(scenario == self._own for scenario in wanted):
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
    scenarios = []

    class Finder(cloudpickle.Pickler):
        """A pickler used only to find the `Scenario` objects that a stack of wrappers refers to."""

        def persistent_id(self, value: Any) -> str | None:
            if isinstance(value, Scenario):
                scenarios.append(value)
                return "left out"
            return "left out" if value is wrappers.unwrapped else None

    Finder(io.BytesIO()).dump(wrappers)
    return scenarios


class Deliveries:
    """An empty class that lets checkpoints of release 0.2 unpickle.

    They hold one of these, with sums for the next point of a learning curve.
    """
