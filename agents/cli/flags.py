"""The flags that several commands share, and the parsing of their values."""

import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli.spelling import count, count_option, number, numbers
from agents.learned.settings import RECIPES
from marc_env import SCENARIOS, InputError, Scenario, load_scenario, make_scenario
from marc_env.scenario.keywords import DECLARED

IDS = ", ".join(env_id.removeprefix("marc/") for env_id in SCENARIOS)
LEARNERS = ", ".join(RECIPES)
AGENTS = (
    "optimal, planner, fitted, tuned, lambda, trusting, capped, drift, backpressure, edf, "
    "max_link, myopic, direct, random, ba, mml, a run folder, or module:factory"
)

Env = Annotated[
    str | None, typer.Option(metavar="ID", help=f"Under marc/: {IDS}. Default: marc/Paper-v0.")
]
ScenarioFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A scenario in TOML, in place of --env.")
]
Episodes = Annotated[int | None, count_option("Episodes to score on. Default: 200.")]
Slots = Annotated[
    int | None, count_option("Slots in an episode. Default: 1,000, or a trace's window.")
]
EvalSeed = Annotated[int | None, typer.Option(help="The seed of the scored channels. Default: 0.")]
Wrapper = Annotated[
    str | None,
    typer.Option(
        metavar="MODULE:FACTORY",
        help="Your factory(env), which applies Gymnasium wrappers. Training and scoring use their "
        "observations and reward. 'none' removes a run's wrapper.",
    ),
]
Versus = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The reference agent for paired differences. Default: the best baseline.",
    ),
]
Details = Annotated[
    bool,
    typer.Option(
        "--details",
        help="Also print the delays, the fairness and the users' rates. Default: only where the "
        "scenario is about them.",
    ),
]
Steps = Annotated[
    int | None, count_option("Slots to train on, such as 500k. Default: the learner's own.")
]
Envs = Annotated[
    int | None, count_option("Parallel environments. Default: 256, or 16 for a module:Class.")
]
Clock = Annotated[
    bool | None,
    typer.Option(
        "--clock/--no-clock", help="Add a time feature: the slots left. Default: scorer only."
    ),
]
Shaping = Annotated[
    bool | None,
    typer.Option(
        "--shaping/--no-shaping",
        help="Reward shaping: subtract noise. Default: on, but off for scorer or a wrapper.",
    ),
]
Imitate = Annotated[
    str | None,
    typer.Option(
        metavar="BASELINE",
        help="Pretrain by behaviour cloning of this baseline, such as lambda. With "
        "--steps 0, it only clones.",
    ),
]
ExpertSamples = Annotated[
    int | None, count_option("Transitions for behaviour cloning. Default: 250k.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="An argument of the algorithm or its policy, such as gamma=0.995 or "
        "activation_fn=torch.nn:ReLU. Repeatable.",
    ),
]


def _flag(name: str) -> str:
    """Spell a keyword as a flag, such as `--snr-db` for `snr_db`."""
    return f"--{name.replace('_', '-')}"


LIST_FLAGS = [_flag(name) for name, declared in DECLARED.items() if declared.kind == "LIST"]


Command = Callable[..., None]


def _with_flags(
    command: Command, argument: str, added: list[inspect.Parameter], gather: Callable[..., Any]
) -> Command:
    """Wrap a command so that Typer sees the `added` parameters as further flags.

    The wrapper calls `gather` with those flags' values, and passes the result to the command as
    its parameter `argument`.
    """

    @functools.wraps(command)
    def run(**values: Any) -> None:
        added_values = {parameter.name: values.pop(parameter.name) for parameter in added}
        command(**{argument: gather(**added_values)}, **values)

    declared = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in declared if parameter.name != argument]
    parameters += [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in added]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def with_fields_of(group: type, argument: str) -> Callable[[Command], Command]:
    """Return a decorator that gives a command one flag for each field of the dataclass `group`.

    The command receives the flags' values as one instance of `group`, in its parameter `argument`.
    """
    fields = list(inspect.signature(group).parameters.values())
    return lambda command: _with_flags(command, argument, fields, group)


def with_scenario_flags(command: Command) -> Command:
    """Give a command one flag for each scenario keyword, such as `--snr-db`.

    The command receives the flags that were given, parsed, in its dictionary `changes`.
    """
    added = []
    for name, keyword in DECLARED.items():
        annotation: Any
        if keyword.kind == "BOOL":
            option = typer.Option(f"{_flag(name)}/{_flag(f'no_{name}')}", help=keyword.describe())
            annotation = Annotated[bool | None, option]
        else:
            option = typer.Option(_flag(name), metavar=keyword.kind, help=keyword.describe())
            annotation = Annotated[str | None, option]
        added.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        )

    def parse_changes(**texts: str | None) -> dict[str, Any]:
        """Parse the text of each scenario flag that was given."""
        return {name: _parse(name, text) for name, text in given(**texts).items()}

    return _with_flags(command, "changes", added, parse_changes)


def _parse(name: str, text: str) -> Any:
    """Convert a flag's text to a value of the scenario keyword `name`.

    Text that does not parse is returned unchanged, so that `Scenario` raises its own error.
    """
    keyword = DECLARED[name]
    if keyword.kind == "BOOL":  # Typer has read it
        return text
    if text.lower() in keyword.words_for_none:
        return None
    if keyword.kind == "LIST":
        return numbers(text)
    if keyword.kind == "INTEGER":
        return count(text)
    if keyword.kind == "FLOAT":
        return number(text)
    return text


def hyperparameters(overrides: list[str] | None) -> dict[str, Any]:
    """Parse the NAME=VALUE texts of `--set` into a dictionary of hyperparameters."""
    values = {}
    for override in overrides or []:
        name, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"--set {override!r} is not of the form NAME=VALUE")
        name = name.strip().replace("-", "_")
        values[name] = _hyperparameter_value(name, text)
    return values


def _hyperparameter_value(name: str, text: str) -> Any:
    """Parse a hyperparameter's text as a count, JSON, a list without brackets, or a number."""
    is_bare_list = "," in text and not text.lstrip().startswith(("[", "{"))
    words = {"true": "true", "false": "false", "none": "null"}
    try:
        value = json.loads(f"[{text}]" if is_bare_list else words.get(text.lower(), text))
    except json.JSONDecodeError:
        value = number(text)
    if name != "net_arch" and isinstance(count(text), int):  # there, 64,128 is two layers
        return count(text)
    return value


def scenario_from(
    env: str | None,
    file: Path | None,
    changes: dict[str, Any],
    stored: Callable[..., Scenario] | None = None,
) -> Scenario:
    """Make the scenario that a command's flags ask for.

    Args:
        env: the id of `--env`.
        file: the scenario file of `--scenario`.
        changes: the keywords from the scenario flags, which apply to any of these scenarios.
        stored: a function that returns a stored run's scenario. It is used if there is neither
            `env` nor `file`. Without it, the default scenario is.
    """
    if env is not None and file is not None:
        raise InputError('give --env or --scenario, not both; the file can say env = "marc/…"')
    if file is not None:
        return load_scenario(file, **changes)
    if env is not None:
        return make_scenario(env, **changes)
    if stored is None:
        return make_scenario(**changes)
    # A channel that the flags replace is not imported, since its module may be gone.
    cell = stored(channel=None) if "channel" in changes else stored()
    if cell.table is not None and not changes.keys() & {"trace", "placements"}:
        # The run's copy of its trace or placements is converted already.
        changes = {name: value for name, value in changes.items() if name != "trace_unit"}
    return cell.replace(**changes)


def given(**values: Any) -> dict[str, Any]:
    """Return the keyword arguments that are not None: the flags that the user gave."""
    return {name: value for name, value in values.items() if value is not None}


def scoring(wrapper: str | None, **values: Any) -> dict[str, Any]:
    """Return the evaluation flags that the user gave (episodes, seed, …) as keyword arguments.

    `--wrapper none` becomes `wrapper=None`, which takes a stored run's wrapper off.
    """
    keywords = given(**values)
    if wrapper is not None:
        keywords["wrapper"] = None if wrapper.lower() == "none" else wrapper
    return keywords


def stored_scoring(config: dict[str, Any], other_scenario: Any) -> dict[str, Any]:
    """Return the evaluation options (episodes, length, seed, wrapper) in a run's `config`.

    The wrapper is dropped if the user chose an `other_scenario`, so that its code is not imported.
    """
    protocol = dict(config["protocol"])
    if other_scenario:
        protocol["wrapper"] = None
    return protocol
