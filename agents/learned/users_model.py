"""Storing an SB3 model that a user's learner has built, so that it opens without unpickling."""

import dataclasses
import inspect
import warnings
from typing import Any

from agents.learned.agent import agent_of
from agents.learned.checkpoint import model_bytes
from agents.learned.model_file import ModelFile, cause
from agents.learned.models import rebuild_model
from agents.learned.named_code import as_data, code_digests
from agents.learned.settings import HYPERPARAMETERS
from agents.learned.spaces import normalisation_as_data, space_as_data
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.loop import play
from agents.scoring.rollout.model_checks import clock_of, running_statistics
from agents.scoring.rollout.predictor import Player, shape_of
from agents.support.records import describe
from marc_env import InputError, Scenario


def stored_bytes(
    model: Any, trained: Scenario, setting: Setting
) -> tuple[bytes | None, str | None]:
    """Serialise a user's SB3 model as `model.zip`, with a note if `agents.load` cannot open it.

    The file is opened again at once, and must act as the model does.

    Args:
        model: the SB3 model.
        trained: the scenario that it trained on.
        setting: the scenario and the episodes for that check.
    """
    try:
        model.marc = _description(model, trained, setting)
        content = model_bytes(model)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SB3 has warned of these settings once
            reopened = rebuild_model(ModelFile.parse(content, "its file"))
        agent = agent_of(reopened, setting.scenario, setting.slots)
        stored, live = (play(each, setting.for_validation()) for each in (agent, model))
        if dataclasses.replace(stored, notes=live.notes) != live:
            raise InputError("its settings and weights alone give other actions")
    except Exception as error:  # a user's classes may raise anything
        vars(model).pop("marc", None)
        return _as_sb3_stores_it(model, cause(error))
    return content, None


def _as_sb3_stores_it(model: Any, reason: str) -> tuple[bytes | None, str]:
    """Return a model's plain SB3 file, and a note giving the `reason` that `agents.load` fails.

    The file is None if SB3 cannot save the model either.
    """
    try:
        content = model_bytes(model)
    except Exception as error:  # pickle raises many kinds
        return None, f"Its model could not be saved: {cause(error)}"
    return content, f"Its model.zip opens only with {type(model).__name__}.load, because {reason}."


def _description(model: Any, trained: Scenario, setting: Setting) -> dict[str, Any]:
    """Return the metadata (`marc`) from which a user's SB3 model can be rebuilt without pickle."""
    arguments = inspect.signature(type(model)).parameters
    numbers = {name: getattr(model, name, None) for name in HYPERPARAMETERS if name in arguments}
    hyperparameters = {
        **{name: value for name, value in numbers.items() if isinstance(value, int | float)},
        "policy": as_data(model.policy_class),
        "policy_kwargs": as_data(_without_scenario(model.policy_kwargs)),
    }
    marc = {
        "algo": as_data(type(model)),
        "horizon": clock_of(model),
        "scenario": describe(trained),
        "hyperparameters": hyperparameters,
        "space": space_as_data(model.observation_space),
    }
    if code := code_digests(marc):
        marc["code"] = code
    vec_normalize = model.get_vec_normalize_env()
    if vec_normalize is not None and vec_normalize.norm_obs:
        marc["normalisation"] = normalisation_as_data(vec_normalize)
    effect = setting.effect
    if effect is not None:
        marc["wrapper"] = effect.name
        if effect.changes.observations and not Player(model, setting.scenario, effect).reads_plain:
            marc["observation_shape"] = as_data(shape_of(effect.space))
            marc["statistics"] = running_statistics(model.get_env())
    return marc


def _without_scenario(arguments: Any) -> Any:
    """Return a policy's arguments without any `scenario`, which is given anew when it is built."""
    if not isinstance(arguments, dict):
        return arguments
    return {
        name: _without_scenario(value) for name, value in arguments.items() if name != "scenario"
    }
