"""The flags that several commands share, and their meaning."""

import functools
import inspect
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from agents.cli.spelling import count, count_option, number, numbers

if TYPE_CHECKING:
    from marc_env import Scenario

IDS = "Paper-v0, StrongRelay-v0, SmallBuffer-v0, LargeCell-v0, NoisyCSI-v0, SlowFading-v0"
LEARNERS = "scorer, ppo, maskable_ppo, a2c, dqn"
AGENTS = (
    "optimal, planner, lambda, trusting, myopic, direct, random, ba, mml, a run folder, or "
    "module:factory"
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
        "--shaping/--no-shaping", help="Train on the reward less the best direct rate. Default: on."
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="A hyperparameter, such as gamma=0.995. Repeatable."
    ),
]

_BY_TYPE = "One value, or three for UR,UB,RB."
SCENARIO_FLAGS = {
    "gains_db": ("LIST", "Mean gains of U1R..UMR,U1B..UMB,RB in dB; -inf is a missing link."),
    "snr_db": ("FLOAT", "Transmit SNR in dB."),
    "k_relay": ("INTEGER", "Senders that the relay hears."),
    "k_base": ("INTEGER", "Senders that the base station hears."),
    "buffer_size": ("FLOAT", "Bits per symbol that the buffer holds; 'none' is no limit."),
    "eligibility": ("RULE", "every_user or sum: who must reach the relay better, for A2."),
    "subsets": ("RULE", "exact or up_to: whether an action may have fewer senders than K."),
    "rician_k": ("LIST", f"Line-of-sight factor; 0 is Rayleigh. {_BY_TYPE}"),
    "correlation": ("LIST", f"Of the fading from slot to slot. {_BY_TYPE}"),
    "csi_accuracy": ("LIST", f"Correlation of the estimate with the truth. {_BY_TYPE}"),
    "trace": ("FILE", "SNRs to replay in place of fading: CSV, TSV, .npy or .mat."),
    "trace_unit": ("UNIT", "db or linear, unless the trace's header says."),
    "trace_window": ("INTEGER", "Rows that an episode replays; 'none' is all. Default: 1,000."),
    "channel": ("MODULE:FACTORY", "A channel model of your own."),
}
LIST_FLAGS = [
    f"--{n.replace('_', '-')}" for n, (kind, _) in SCENARIO_FLAGS.items() if kind == "LIST"
]


def with_scenario_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command a flag per scenario keyword. It gets those that were given as `changes`."""

    @functools.wraps(command)
    def run(**values: Any) -> None:
        texts = {name: values.pop(name) for name in SCENARIO_FLAGS}
        changes = {name: _parse(name, text) for name, text in texts.items() if text is not None}
        command(changes=changes, **values)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "changes"]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                str | None, typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
            ],
        )
        for name, (metavar, text) in SCENARIO_FLAGS.items()
    ]
    run.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in own + added}
    return run


def _parse(name: str, text: str) -> Any:
    """A flag's text as a keyword's value. What does not parse is left for `Scenario` to refuse."""
    kind = SCENARIO_FLAGS[name][0]
    if kind == "LIST":
        return numbers(text)
    if name in ("buffer_size", "trace_window") and text.lower() in ("none", "inf", "all"):
        return None
    return count(text) if kind == "INTEGER" else number(text) if kind == "FLOAT" else text


def hyperparameters(overrides: list[str] | None) -> dict[str, Any]:
    """The values of `--set`."""
    from marc_env import InputError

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
    stored: "Callable[[], Scenario] | None" = None,
) -> "Scenario":
    """That of `--env` or `--scenario`, or else a run's `stored` one, with the `changes`."""
    from marc_env import InputError, load_scenario, make_scenario

    if env is not None and file is not None:
        raise InputError('give --env or --scenario, not both; the file can say env = "marc/…"')
    if file is not None:
        return load_scenario(file, **changes)
    if env is not None:
        return make_scenario(env, **changes)
    if stored is None:
        return make_scenario(**changes)
    cell = stored()
    if cell.trace is not None and "trace" not in changes:  # the run's copy is converted already
        changes = {name: value for name, value in changes.items() if name != "trace_unit"}
    return cell.replace(**changes)


def given(**values: Any) -> dict[str, Any]:
    """The flags that were not left out."""
    return {name: value for name, value in values.items() if value is not None}
