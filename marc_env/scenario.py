"""The frozen, validated description of one cell."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from marc_env import links
from marc_env.actions import ActionSet, action_set, subset_sizes
from marc_env.channels import Channel, Fading, Replay
from marc_env.channels.protocol import Checked
from marc_env.errors import InputError, InputWarning, choice, real, whole
from marc_env.traces import digest, load_trace

EPISODE_SLOTS = 1000

_RULES = ("k_relay", "k_base", "buffer_size", "eligibility", "subsets")
# Each fading keyword: its value for plain Rayleigh fading, and its range.
_FADING = {"rician_k": (0.0, 0, 1e6), "correlation": (0.0, -1, 1), "csi_accuracy": (1.0, 0, 1)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """M users, a relay with a buffer, and a base station. The defaults are `marc/Paper-v0`.

    Attributes:
        gains_db: Ω per link in the order U1R … UMR, U1B … UMB, RB; −inf is a missing link.
        snr_db: Γ, the transmit SNR.
        k_relay: K_R, how many senders the relay hears; 2 by default, or 1 with one user.
        k_base: K_B, how many senders the base station hears.
        buffer_size: Q_max in bits per symbol; None is infinite.
        eligibility: A2 needs γ_R > γ_B for "every_user", or for the "sum" alone.
        subsets: actions have the "exact" number of senders, or any number "up_to" it.
        rician_k: the line-of-sight factor, one value or one per link type (UR, UB, RB).
        correlation: of a coefficient from one slot to the next; likewise.
        csi_accuracy: correlation of the observed coefficient with the true one; likewise.
        trace: SNRs to replay, slots × links, as an array or a file. It is kept as a read-only
            linear array, and `gains_db` then holds its means.
        trace_unit: "db" or "linear", for the `trace` given with it.
        trace_window: rows that an episode replays; None for all.
        channel: a `marc_env.Channel` of your own, or "module:factory" that makes one.
    """

    gains_db: Any = (-11.0, -9.0, -8.0, -12.0, -13.0, -15.0, -10.0)
    snr_db: float = 10.0
    k_relay: int = None  # type: ignore[assignment]
    k_base: int = 2
    buffer_size: float | None = None
    eligibility: str = "every_user"
    subsets: str = "exact"
    rician_k: Any = 0.0
    correlation: Any = 0.0
    csi_accuracy: Any = 1.0
    trace: Any = dataclasses.field(default=None, repr=False)
    trace_unit: str | None = None
    trace_window: int | None = EPISODE_SLOTS
    channel: Any = None

    def __new__(cls, **keywords: Any) -> Self:
        for name in keywords:
            choice("scenario keyword", name, KEYWORDS)
        if keywords.get("trace") is not None and keywords.get("snr_db", cls.snr_db) != cls.snr_db:
            warn_if_idle(["snr_db"])
        return super().__new__(cls)

    def __post_init__(self) -> None:
        put = functools.partial(object.__setattr__, self)
        put("snr_db", real("snr_db", self.snr_db, -200, 200))
        put("eligibility", _word("eligibility", self.eligibility, ("every_user", "sum")))
        put("subsets", _word("subsets", self.subsets, ("exact", "up_to")))
        if self.buffer_size is not None:
            size = real("buffer_size", self.buffer_size, 0, math.inf, ", or None for no limit")
            put("buffer_size", None if size == math.inf else size)
        if self.trace_window is not None:
            put("trace_window", whole("trace_window", self.trace_window, 1, why=", or None"))
        for name, (_, low, high) in _FADING.items():
            put(name, _by_link_type(name, getattr(self, name), low, high))
        self._check_one_source()

        if self.trace is None:
            put("gains_db", _gains(self.gains_db, self.snr_db))
        else:
            put("trace", load_trace(self.trace, self.trace_unit))
            put("trace_unit", None)
            with np.errstate(divide="ignore"):
                means = 10 * np.log10(self.trace.mean(axis=0)) - self.snr_db
            put("gains_db", tuple(means.tolist()))

        users = self.users
        if self.k_relay is None:
            put("k_relay", min(2, users))
        put("k_relay", whole("k_relay", self.k_relay, 1, users, f" (1 ≤ K_R ≤ M, and M = {users})"))
        why = f" (K_R ≤ K_B ≤ M+1, with k_relay={self.k_relay} and M = {users}; both default to 2)"
        put("k_base", whole("k_base", self.k_base, self.k_relay, users + 1, why))
        subset_sizes(users, self.k_relay, self.k_base, self.subsets)
        _ = self.channel_model  # a bad channel fails here, not at the first reset

    def _check_one_source(self) -> None:
        sources = [name for name in ("trace", "channel") if getattr(self, name) is not None]
        if len(sources) == 2:
            raise InputError("trace and channel both replace the fading: give one of them")
        if self.trace is None and self.trace_unit is not None:
            raise InputError(f"trace_unit={self.trace_unit!r} needs a trace")
        for name, (plain, _, _) in _FADING.items():
            if sources and getattr(self, name) != (plain,) * 3:
                raise InputError(
                    f"{name}={getattr(self, name)} shapes the fading, which a {sources[0]} "
                    f"replaces: set {name}={plain:g}"
                )

    @property
    def links(self) -> int:
        """2M+1."""
        return len(self.gains_db)

    @property
    def users(self) -> int:
        """M."""
        return len(self.gains_db) // 2

    @property
    def every_user(self) -> bool:
        """Whether A2 tests each sender, not their sum."""
        return self.eligibility == "every_user"

    @property
    def buffer_limit(self) -> float:
        """Q_max as a number, which may be infinite."""
        return math.inf if self.buffer_size is None else self.buffer_size

    @property
    def noisy(self) -> bool:
        """Whether the built-in fading is observed imperfectly."""
        return min(self.csi_accuracy) < 1

    @property
    def independent(self) -> bool:
        """Whether slots are known to be independent and identically distributed."""
        if isinstance(self.channel_model, Checked):
            return self.channel_model.independent
        return self.trace is None and not any(self.correlation)

    @property
    def window(self) -> int | None:
        """The rows that one episode of a trace replays; None without a trace."""
        if self.trace is None:
            return None
        return min(len(self.trace), self.trace_window or len(self.trace))

    def episode_slots(self, requested: int | None = None) -> int:
        """How long an episode lasts, given a time limit or none."""
        if requested is None:
            return self.window or EPISODE_SLOTS
        return min(requested, self.window or requested)

    @functools.cached_property
    def mean_snr(self) -> NDArray[np.float64]:
        """Γ·Ω per link, linear."""
        means = links.from_db(np.add(self.gains_db, self.snr_db))
        means.flags.writeable = False
        return means

    @functools.cached_property
    def actions(self) -> ActionSet:
        """The numbered actions."""
        return action_set(self.users, self.k_relay, self.k_base, self.subsets)

    @functools.cached_property
    def channel_model(self) -> Channel:
        """What draws this scenario's SNRs."""
        if self.window is not None:
            return Replay(self.trace, self.window)
        if self.channel is not None:
            return Checked(self.channel)
        return Fading(*(links.per_link(getattr(self, name), self.users) for name in _FADING))

    def keywords(self) -> dict[str, Any]:
        """The keywords that make this scenario again."""
        return {name: getattr(self, name) for name in KEYWORDS}

    def rules(self) -> dict[str, Any]:
        """The keywords that decide what an action does on a given channel."""
        return {name: getattr(self, name) for name in _RULES}

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some keywords changed."""
        if changes.get("trace_unit") is not None and "trace" not in changes:
            raise InputError("trace_unit needs a trace given with it: a scenario's own is linear")
        keywords = self.keywords() | changes
        copy = Scenario.__new__(Scenario, **dict.fromkeys(changes))
        if keywords["trace"] is not None:
            warn_if_idle(changes)
        if self.channel is not None and "channel" not in changes:
            # Keep the model as it is: its module may not be importable here, as on a Dask worker.
            vars(copy)["channel_model"] = self.channel_model
        Scenario.__init__(copy, **keywords)
        return copy

    @functools.cached_property
    def trace_digest(self) -> str | None:
        """A fingerprint of the trace, if there is one."""
        return None if self.trace is None else digest(self.trace)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        key = self.keywords()
        key["trace"] = self.trace_digest
        if not isinstance(self.channel, str | None):
            key["channel"] = self.channel_model  # compared by identity: a user's object may change
        return tuple(key.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scenario":
        return self


KEYWORDS = tuple(field.name for field in dataclasses.fields(Scenario))


def warn_if_idle(given: Container[str]) -> None:
    """Warn of the keywords that were `given` beside a trace, and do nothing there."""
    for name in ("snr_db", "gains_db"):
        if name in given:
            warnings.warn(
                f"{name} does nothing with a trace, which holds the SNRs themselves: to turn "
                "received power into SNRs, see marc trace",
                InputWarning,
                stacklevel=3,
            )


def _word(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    """One of the `allowed` words, in any case and with a space or a hyphen for "_"."""
    if isinstance(value, str):
        value = value.strip().lower().replace("-", "_").replace(" ", "_")
    return choice(name, value, allowed)


def _as_list(value: Any) -> list[Any]:
    plain = value.tolist() if hasattr(value, "tolist") else value
    return list(plain) if isinstance(plain, list | tuple | range) else [plain]


def _gains(value: Any, snr_db: float) -> tuple[float, ...]:
    gains = _as_list(value)
    if not links.is_link_count(len(gains)):
        raise InputError(
            f"gains_db has {len(gains)} values: give 2M+1 of them (3, 5, 7, …), in the order "
            f"U1R … UMR, U1B … UMB, RB, for M up to {links.MAX_USERS} users"
        )
    highest = links.MAX_MEAN_SNR_DB - snr_db
    why = f" (with snr_db={snr_db:g}, a mean SNR of at most {links.MAX_MEAN_SNR_DB:g} dB)"
    return tuple(real(f"gains_db[{i}]", x, -math.inf, highest, why) for i, x in enumerate(gains))


def _by_link_type(name: str, value: Any, low: float, high: float) -> tuple[float, ...]:
    values = _as_list(value)
    if len(values) not in (1, 3):
        raise InputError(f"{name}={value!r} is not allowed: give one value, or three (UR, UB, RB)")
    return tuple(real(name, x, low, high) for x in values) * (3 // len(values))
