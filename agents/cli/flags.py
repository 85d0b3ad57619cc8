"""The flags that several commands share, and their meaning."""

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
    "optimal, planner, fitted, tuned, lambda, trusting, backpressure, edf, max_link, myopic, "
    "direct, random, ba, mml, a run folder, or module:factory"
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
EvalSeed = Annotated[int | None, typer.Option(help="Picks the channels to score on. Default: 0.")]
Wrapper = Annotated[
    str | None,
    typer.Option(
        metavar="MODULE:FACTORY",
        help="Your factory(env), which returns it in Gymnasium wrappers. Their observations and "
        "reward are trained on and scored. 'none' takes a run's own off.",
    ),
]
Versus = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The agent in the table to give paired differences to. Default: the best analytic.",
    ),
]
Steps = Annotated[
    int | None, count_option("Slots to train on, such as 500k. Default: the learner's own.")
]
Envs = Annotated[int | None, count_option("Environments side by side. Default: 256.")]
Clock = Annotated[
    bool | None,
    typer.Option(
        "--clock/--no-clock", help="Show the learner the slots left. Default: scorer only."
    ),
]
Shaping = Annotated[
    bool | None,
    typer.Option(
        "--shaping/--no-shaping",
        help="Train on the reward less the best direct rate. Default: all but the scorer.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="A hyperparameter, such as gamma=0.995. Repeatable."
    ),
]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


LIST_FLAGS = [_flag(name) for name, declared in DECLARED.items() if declared.kind == "LIST"]


Command = Callable[..., None]


def _with_flags(
    command: Command, argument: str, added: list[inspect.Parameter], gather: Callable[..., Any]
) -> Command:
    """A command with more flags, whose values it gets as one `argument`, made by `gather`."""

    @functools.wraps(command)
    def run(**values: Any) -> None:
        gathered = gather(**{each.name: values.pop(each.name) for each in added})
        command(**{argument: gathered}, **values)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
    parameters = own + [each.replace(kind=each.KEYWORD_ONLY) for each in added]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def with_fields_of(group: type, argument: str) -> Callable[[Command], Command]:
    """Give a command a flag per field of a dataclass. It gets an instance as `argument`."""
    fields = list(inspect.signature(group).parameters.values())
    return lambda command: _with_flags(command, argument, fields, group)


def with_scenario_flags(command: Command) -> Command:
    """Give a command a flag per scenario keyword. It gets those that were given as `changes`."""
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                str | None, typer.Option(_flag(name), metavar=each.kind, help=each.describe())
            ],
        )
        for name, each in DECLARED.items()
    ]

    def changes(**texts: str | None) -> dict[str, Any]:
        return {name: _parse(name, text) for name, text in given(**texts).items()}

    return _with_flags(command, "changes", added, changes)


def _parse(name: str, text: str) -> Any:
    """A flag's text as a keyword's value. What does not parse is left for `Scenario` to refuse."""
    kind = DECLARED[name].kind
    if text.lower() in DECLARED[name].words_for_none:
        return None
    if kind == "LIST":
        return numbers(text)
    return count(text) if kind == "INTEGER" else number(text) if kind == "FLOAT" else text


def hyperparameters(overrides: list[str] | None) -> dict[str, Any]:
    """The values of `--set`."""
    values = {}
    for override in overrides or []:
        name, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"--set {override!r} is not of the form NAME=VALUE")
        try:
            value = json.loads(f"[{text}]" if "," in text and "[" not in text else text.lower())
        except json.JSONDecodeError:
            value = number(text)
        name = name.strip().replace("-", "_")
        is_count = name != "net_arch" and isinstance(count(text), int)  # 64,128 is two layers
        values[name] = count(text) if is_count else value
    return values


def scenario_from(
    env: str | None,
    file: Path | None,
    changes: dict[str, Any],
    stored: Callable[..., Scenario] | None = None,
) -> Scenario:
    """That of `--env` or `--scenario`, or else a run's `stored` one, with the `changes`."""
    if env is not None and file is not None:
        raise InputError('give --env or --scenario, not both; the file can say env = "marc/…"')
    if file is not None:
        return load_scenario(file, **changes)
    if env is not None:
        return make_scenario(env, **changes)
    if stored is None:
        return make_scenario(**changes)
    cell = stored(channel=None) if "channel" in changes else stored()  # its module may be gone
    if cell.table is not None and not changes.keys() & {"trace", "placements"}:
        # The run's copy of its table is converted already.
        changes = {name: value for name, value in changes.items() if name != "trace_unit"}
    return cell.replace(**changes)


def given(**values: Any) -> dict[str, Any]:
    """The flags that were not left out."""
    return {name: value for name, value in values.items() if value is not None}


def scoring(wrapper: str | None, **values: Any) -> dict[str, Any]:
    """The fields of `Protocol` that were given."""
    if wrapper is None:
        return given(**values)
    return given(**values) | {"wrapper": None if wrapper.lower() == "none" else wrapper}


def stored_scoring(config: dict[str, Any], other_scenario: Any) -> dict[str, Any]:
    """A run's protocol. Like its channel, its wrapper is imported only with its own scenario."""
    return config["protocol"] | ({"wrapper": None} if other_scenario else {})
