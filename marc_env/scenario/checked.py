"""`Scenario`, the frozen and validated description of one cell."""

import copy
import functools
import itertools
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from marc_env.cell import links
from marc_env.cell.actions import ActionSet, action_set, subset_sizes
from marc_env.cell.layout import Layout
from marc_env.channels import Channel, Fading, Replay
from marc_env.channels.placements import HIGHEST_RANDOM_DB, central_gains, random_gains
from marc_env.channels.protocol import Checked
from marc_env.errors import InputError, LimitError, known_keywords, whole
from marc_env.rules.objective import Objective
from marc_env.scenario.gains import (
    checked_gains,
    highest_gain,
    require_relays,
    users_of,
    warn_if_idle,
    warn_of_idle_gains,
)
from marc_env.scenario.keywords import (
    DECLARED,
    EPISODE_SLOTS,
    KEYWORDS,
    PAPER,
    Keywords,
    says_random,
    without_unused,
)
from marc_env.support import Array
from marc_env.traces import digest, read_trace
from marc_env.traces.gains import read_gains

# With traffic, a slot and the hindsight bound look at every subset of an action's senders.
MAX_QUEUED_SENDERS = 6
MAX_RATES = 64

_FADING = ("rician_k", "correlation", "csi_accuracy")


@dataclass(frozen=True, eq=False, kw_only=True, init=False)
class Scenario(Keywords):
    """The settings of a cell with M users, N buffer-aided relays, and a base station.

    A scenario is checked when it is made, cannot be changed, and is compared by value. It takes
    only keywords, whose defaults are `marc/Paper-v0`. `marc_env.scenario.keywords` says what each
    means.

    A `trace` of measured SNRs may be an array or a file: it is kept as a read-only linear array,
    and `gains_db` then holds its means. A `channel` may be an object. `placements` gives each
    episode its own mean link gains, at random or from a table, which is kept as a read-only array
    in dB. `gains_db` is then one such row, and only gives the number of links. `trace_unit` is the
    unit of a trace or table as written, and is None once that has been read.

    Examples:
        >>> scenario = Scenario(gains_db=[-3, -4, -9, -8, 0], buffer_size=5)
        >>> scenario.users, scenario.relays, scenario.links
        (2, 1, 5)
        >>> scenario.mean_snr.round(1).tolist()
        [5.0, 4.0, 1.3, 1.6, 10.0]
    """

    # Whether `k_relay` was left out, here and in the scenarios that `replace` made this one from.
    k_relay_is_default = False

    def __init__(self, **keywords: Any) -> None:
        # Keywords that name everything come from `keywords()`, or from a stored description.
        is_made_again = keywords.keys() >= set(PAPER)
        known_row = keywords["gains_db"] if is_made_again else None
        self._set(keywords, inherited={}, known_row=known_row)
        if self.trace is not None and self.snr_db != Scenario.snr_db:
            warn_if_idle(["snr_db"])

    def _set(self, given: dict[str, Any], inherited: dict[str, Any], known_row: Any) -> None:
        """Set the attributes from the `given` keywords, else from `inherited`, and check them.

        A table of per-episode mean gains that begins with `known_row` has been read before, so its
        warnings are not repeated.
        """
        known_keywords(given, KEYWORDS)
        values = inherited | given | {"_given": tuple(given)}
        users = DECLARED["users"].checked("users", values.pop("users", None))
        for name, value in values.items():
            self._put(name, value)
        self._check(users, known_row)

    def was_given(self, keyword: str) -> bool:
        """Tell whether a keyword was named in the call, or the `replace`, that made the scenario.

        Args:
            keyword: the keyword's name.

        Returns:
            True if it was named, even with its default value.
        """
        return keyword in getattr(self, "_given", ())

    def _put(self, name: str, value: Any) -> None:
        """Set an attribute of the frozen scenario during construction."""
        object.__setattr__(self, name, value)

    def _check(self, asked_users: int | None, known_row: Any) -> None:
        """Check every keyword and their combinations, and store each in its standard form."""
        for name, declared in DECLARED.items():
            if name != "users":  # it is a property
                self._put(name, declared.checked(name, getattr(self, name)))
        self._check_one_source()

        if self.placements is not None:
            self._take_placements(asked_users, known_row)
        elif self.trace is not None:
            self._take_trace()
        else:
            self._put("relays", self.relays or 1)
            self._put(
                "gains_db", checked_gains(self.gains_db, self.snr_db, self.relays, self.rates)
            )

        if asked_users not in (None, self.users):
            source = "the table of placements" if self.placements is not None else "the scenario"
            raise InputError(
                f"users={asked_users}, but {source} has links for {self.users}: only "
                "placements='random' takes another number"
            )
        self._check_senders()
        if self.rates is not None:
            self._put("rates", self._checked_rates())
        if self.was_given("arrival_rate") and not self.traffic:
            self._put("packet_size", Scenario.packet_size)  # that of an id goes with its traffic
        self._check_traffic()
        if self.traffic and len(self.arrival_rate) == 1:
            self._put("arrival_rate", self.arrival_rate * self.users)
        _ = self.channel_model  # a bad channel fails here, not at the first reset

    def _check_senders(self) -> None:
        """Check the limits on simultaneous senders, `k_relay` and `k_base`, and the action count.

        A missing `k_relay` gets its default.
        """
        users = self.users
        self._put("k_relay_is_default", self.k_relay is None)
        if self.k_relay is None:
            self._put("k_relay", min(2, users))
        why = f" (1 ≤ K_R ≤ M, and M = {users})"
        self._put("k_relay", whole("k_relay", self.k_relay, 1, users, why))
        why = f" (K_R ≤ K_B ≤ M+1, with k_relay={self.k_relay} and M = {users}; both default to 2)"
        self._put("k_base", whole("k_base", self.k_base, self.k_relay, users + 1, why))
        subset_sizes(users, self.k_relay, self.k_base, self.subsets, self.relays, self.idle)

    def _take_trace(self) -> None:
        """Load the measured SNRs. Set `relays` from their columns, `gains_db` from their means."""
        trace, relays = read_trace(self.trace, self.trace_unit, self.relays)
        self._put("trace", trace)
        self._put("relays", relays)
        self._put("trace_unit", None)
        mean_gains = links.to_db(self.trace.mean(axis=0)) - self.snr_db
        self._put("gains_db", tuple(mean_gains.tolist()))

    def _take_placements(self, users: int | None, known_row: Any) -> None:
        """Set up per-episode mean link gains: from random node positions, or from a given table.

        `gains_db` is set to one example row of gains.
        """
        if says_random(self.placements):
            if highest_gain(self.snr_db) < HIGHEST_RANDOM_DB:
                most = links.MAX_MEAN_SNR_DB - HIGHEST_RANDOM_DB
                raise LimitError(f"with random placements, snr_db is at most {most:g}")
            self._put("placements", "random")
            self._put("relays", self.relays or 1)
            gains = central_gains(users or users_of(self.gains_db, self.relays), self.relays)
        else:
            table, relays = read_gains(
                self.placements, self.trace_unit, self.relays, self.snr_db, known_row
            )
            self._put("placements", table)
            self._put("trace_unit", None)
            self._put("relays", relays)
            gains = table[0].tolist()
        self._put("gains_db", tuple(gains))

    def _checked_rates(self) -> tuple[float, ...]:
        """Return the fixed packet rates, sorted. They must differ, and need a single sender."""
        rates = tuple(sorted(self.rates))
        if not 1 <= len(rates) <= MAX_RATES:
            raise InputError(f"rates has {len(rates):,} values: give 1 to {MAX_RATES}")
        for rate, higher in itertools.pairwise(rates):
            if math.isclose(rate, higher, rel_tol=1e-6):  # an observation could not tell them apart
                raise InputError(f"rates has {rate:g} repeated: give each rate once")
        if self.k_base > 1:
            raise InputError(
                f"rates needs one sender at a time, as rounded SNRs do not add up, but k_relay="
                f"{self.k_relay} and k_base={self.k_base}: set both to 1"
            )
        return rates

    def _check_traffic(self) -> None:
        """Raise `InputError` if `arrival_rate` or `packet_size` conflicts with other keywords."""
        if not self.traffic:
            if self.packet_size != Scenario.packet_size:
                raise InputError(
                    f"packet_size={self.packet_size:g} needs traffic: give an arrival_rate, or "
                    "set packet_size=1"
                )
        elif self.deadline is None:
            raise InputError("arrival_rate needs a deadline, which keeps the users' queues bounded")
        elif len(self.arrival_rate) not in (1, self.users):
            raise InputError(
                f"arrival_rate has {len(self.arrival_rate)} values: give one, or one for each of "
                f"the {self.users} users"
            )
        elif not self.every_user:
            raise InputError(
                "arrival_rate needs eligibility='every_user', not 'sum': the relay must be able to "
                "decode each user's share of what goes to the base station"
            )
        elif self.queued_senders > MAX_QUEUED_SENDERS:
            raise LimitError(
                f"k_base={self.k_base} lets {self.queued_senders} users send at once; with an "
                f"arrival_rate the limit is {MAX_QUEUED_SENDERS}"
            )

    def _check_one_source(self) -> None:
        """Raise `InputError` if keywords mix sources of SNRs: fading, a trace or a channel."""
        sources = [name for name in ("trace", "channel") if getattr(self, name) is not None]
        if len(sources) == 2:
            raise InputError("trace and channel both replace the fading: give one of them")
        if self.trace is not None and self.placements is not None:
            raise InputError("a trace holds the SNRs themselves, so it takes no placements")
        has_table = self.trace is not None or _is_table(self.placements)
        if self.trace_unit is not None and not has_table:
            raise InputError(
                f"trace_unit={self.trace_unit!r} needs a trace or a table of placements"
            )
        for name in _FADING:
            default = getattr(Scenario, name)
            if sources and getattr(self, name) != (default,) * 3:
                raise InputError(
                    f"{name}={getattr(self, name)} shapes the fading, which a {sources[0]} "
                    f"replaces: set {name}={default:g}"
                )

    @functools.cached_property
    def layout(self) -> Layout:
        """The names and positions of the links and of an observation's parts."""
        users = links.users_in(len(self.gains_db), self.relays) or 0
        return Layout(users, self.relays, self.deadline, self.traffic, self.placements is not None)

    @property
    def traffic(self) -> bool:
        """Whether packets arrive at random in users' queues. If not, users always have data."""
        return self.arrival_rate is not None

    @property
    def queued_senders(self) -> int:
        """The most users that send from queues at once; 0 if users are saturated (no queues)."""
        return min(self.k_base, self.layout.queued_users)

    @property
    def links(self) -> int:
        """The number of links: users to relays, users to base station, relays to base station."""
        return len(self.gains_db)

    @property  # type: ignore[misc]
    def users(self) -> int:
        """The number of users, M."""
        return self.layout.users

    @property
    def every_user(self) -> bool:
        """Whether storing in a relay needs each sender to reach it better than the base station.

        Otherwise only the senders' summed SNRs are compared.
        """
        return self.eligibility == "every_user"

    @property
    def buffer_limit(self) -> float:
        """A relay's buffer size Q_max in bits per symbol, or infinity if it has no limit."""
        return math.inf if self.buffer_size is None else self.buffer_size

    @property
    def noisy(self) -> bool:
        """Whether the built-in fading is observed with imperfect CSI."""
        return min(self.csi_accuracy) < 1

    @property
    def built_in_fading(self) -> bool:
        """Whether the SNRs come from built-in fading, not a trace or custom channel."""
        return self.trace is None and self.channel is None

    @property
    def independent(self) -> bool:
        """Whether the SNRs are known to be i.i.d. from slot to slot."""
        if self.placements is not None:  # an episode's slots share its placement
            return False
        if isinstance(self.channel_model, Checked):
            return self.channel_model.independent
        return self.trace is None and not any(self.correlation)

    @property
    def window(self) -> int | None:
        """How many slots of a measured SNR trace an episode replays, or None without a trace."""
        if self.trace is None:
            return None
        return min(len(self.trace), self.trace_window or len(self.trace))

    def episode_slots(self, requested: int | None = None) -> int:
        """Return an episode's length, given an optional time limit.

        Args:
            requested: the time limit in slots, or None for the default: the slots that an episode
                replays of a measured SNR trace (`window`), or else 1,000.

        Returns:
            The number of slots, which is never more than a trace's `window`.
        """
        if requested is None:
            return self.window or EPISODE_SLOTS
        return min(requested, self.window or requested)

    @functools.cached_property
    def mean_snr(self) -> NDArray[np.float64]:
        """Each link's linear mean SNR. Raises `InputError` if mean gains vary by episode."""
        if self.placements is not None:
            raise InputError(
                "with placements, each episode has its own mean SNRs: read them from an "
                "observation, or take one placement with scenario.placed(gains_db)"
            )
        means = self.mean_snr_of(self.gains_db)
        means.flags.writeable = False
        return means

    def mean_snr_of(self, gains_db: Any) -> NDArray[np.float64]:
        """Convert mean gains to linear mean SNRs, at this scenario's transmit SNR.

        Args:
            gains_db: the links' mean gains in dB, (..., links).

        Returns:
            The linear mean SNRs, in the same shape.
        """
        return links.from_db(np.add(gains_db, self.snr_db))

    def gains_of(self, mean_snr: Any) -> NDArray[np.float64]:
        """Convert linear mean SNRs back to mean gains. This is the inverse of `mean_snr_of`.

        Args:
            mean_snr: the linear mean SNRs, (..., links).

        Returns:
            The gains in dB, in the same shape.
        """
        return links.to_db(mean_snr / self.mean_snr_of(np.zeros(self.links)))

    @property
    def placement_table(self) -> NDArray[np.float64] | None:
        """The table of mean link gains in dB from which each episode draws a row, or None.

        It is None if the gains are fixed, or come from random node positions.
        """
        return None if isinstance(self.placements, str) else self.placements

    @property
    def table(self) -> tuple[str, Array] | None:
        """The scenario's measured SNRs or per-episode mean gains, with their keyword, or None.

        That is ("trace", array) or ("placements", array).
        """
        if self.trace is not None:
            return "trace", self.trace
        return None if self.placement_table is None else ("placements", self.placement_table)

    def draw_placements(self, rng: np.random.Generator, count: int) -> Array:
        """Draw mean link gains for episodes, from the scenario's table or from random positions.

        Args:
            rng: the random generator.
            count: how many episodes to draw them for.

        Returns:
            The gains in dB, (count, links).
        """
        table = self.placement_table
        if table is not None:
            return table[rng.integers(len(table), size=count)]
        return random_gains(rng, count, self.users, self.relays)

    def placed(self, gains_db: Any = None) -> "Scenario":
        """Return a copy of the scenario with the same mean link gains in every episode.

        Args:
            gains_db: those gains in dB. The default is the scenario's own `gains_db`.

        Returns:
            A scenario with `placements=None`, which draws no gains per episode.
        """
        if gains_db is None and self.placements is None:
            return self
        gains = self.gains_db if gains_db is None else gains_db
        return self.replace(placements=None, gains_db=gains)

    @functools.cached_property
    def actions(self) -> ActionSet:
        """The scenario's actions, in the order in which the action space numbers them."""
        shape = (self.users, self.k_relay, self.k_base, self.subsets, self.relays)
        return action_set(*shape, True) if self.idle else action_set(*shape)

    @property
    def objective(self) -> Objective:
        """The reward's delay and energy costs, with the methods that apply them."""
        return Objective(self.delay_price, self.energy_price)

    @functools.cached_property
    def channel_model(self) -> Channel:
        """The model that draws the SNRs: a trace's replay, a custom channel, or fading."""
        if self.window is not None:
            return Replay(self.trace, self.window)
        if self.channel is not None:
            return Checked(self.channel, self.mean_snr_of(self.gains_db))
        shape = (self.users, self.relays)
        return Fading(*(links.per_link(getattr(self, name), *shape) for name in _FADING))

    def keywords(self) -> dict[str, Any]:
        """Return the constructor keywords that reproduce this scenario.

        Returns:
            A value for every keyword, so that `Scenario(**keywords)` has the same settings.
        """
        keywords = {name: getattr(self, name) for name in KEYWORDS}
        return keywords if isinstance(self.placements, str) else keywords | {"users": None}

    def digested(self) -> dict[str, Any]:
        """Return the scenario's keywords with large arrays hashed, for comparing or storing.

        Returns:
            `keywords()`, with a hash in place of an SNR trace or a table of per-episode gains.
        """
        return self.keywords() | {"trace": self.trace_digest, "placements": self._placements_key}

    def rules(self) -> dict[str, Any]:
        """Return the keywords that define the transition model and the reward.

        They decide what an action does and earns on a given channel, with given queues.

        Returns:
            The keywords and their values. Optional features that are turned off are left out, and
                an `arrival_rate` of 0 stands for any rate of packet arrivals.
        """
        rules = {name: getattr(self, name) for name, declared in DECLARED.items() if declared.rule}
        return without_unused(rules | {"arrival_rate": 0.0 if self.traffic else None})

    def relaxed(self) -> "Scenario":
        """Remove the deadline, packet arrivals and delay and energy costs, to bound throughput.

        Returns:
            A scenario whose optimal throughput no policy in this one can exceed.
        """
        if self.deadline is None and not self.objective.priced:
            return self
        return self.replace(deadline=None, arrival_rate=None, delay_price=0.0, energy_price=0.0)

    def replace(self, **changes: Any) -> "Scenario":
        """Make a copy of the scenario with some keywords changed, and check it again.

        Args:
            **changes: keywords of `Scenario`, with their new values.

        Returns:
            The new scenario. This one is unchanged.

        Examples:
            >>> scenario = Scenario(buffer_size=5)
            >>> larger = scenario.replace(buffer_size=20)
            >>> scenario.buffer_size, larger.buffer_size
            (5.0, 20.0)
        """
        placements = changes.get("placements", self.placements)
        self._check_changes(changes, has_placements=placements is not None)
        changed = object.__new__(Scenario)
        changed._set(changes, self._inherited(changes), self._known_row(placements))
        if "k_relay" not in changes:
            changed._put("k_relay_is_default", self.k_relay_is_default)
        if changed.trace is not None:
            warn_if_idle(changes)
        elif placements is not None and "gains_db" in changes:
            warn_of_idle_gains()
        return changed

    def _check_changes(self, changes: dict[str, Any], has_placements: bool) -> None:
        """Raise `InputError` if changed keywords conflict with the link gains or SNRs kept.

        `has_placements` says whether the changed scenario draws its mean gains per episode.
        """
        if changes.get("trace_unit") is not None and not changes.keys() & {"trace", "placements"}:
            raise InputError(
                "trace_unit needs a trace or placements given with it: a trace of a scenario's "
                "own is linear, and its placements are in dB"
            )
        if has_placements:
            return
        if self.placements is not None and not _redefines_links(changes):
            raise InputError("without its placements, the scenario needs gains_db or a trace")
        if "relays" in changes and not changes.keys() & {"gains_db", "trace"}:
            require_relays(changes["relays"], self.relays, "the scenario's")

    def _inherited(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the attribute values that `replace` carries over into the changed copy.

        Values derived from the old links are reset, to be derived anew.
        """
        inherited = self.keywords()
        if "placements" in changes:
            keeps_users = says_random(changes["placements"]) and not _redefines_links(changes)
            inherited["users"] = self.users if keeps_users else None
        has_trace_file = isinstance(changes.get("trace"), str | os.PathLike)
        if self.relays == 1 and (has_trace_file or "placements" in changes):
            inherited["relays"] = None  # the new trace or table of placements may say
        if self.k_relay == 2:
            inherited["k_relay"] = None  # the default, which also fits a single user
        elif self.k_relay_is_default and changes.get("k_base", self.k_base) != 1:
            inherited["k_relay"] = None  # it is 1 only as long as there is a single user
        if self.traffic and len(set(self.arrival_rate)) == 1:
            inherited["arrival_rate"] = self.arrival_rate[0]  # it fits any number of users
        if self.channel is not None and "channel" not in changes:
            # Keep the model as it is: its module may not be importable here, as on a Dask worker.
            inherited["channel_model"] = self.channel_model
        return inherited

    def _known_row(self, table: Any) -> Any:
        """Return the first row of a table of mean link gains that may be this scenario's own.

        Such gains were checked before, and need no second warning. A slice of the scenario's table
        gives its first row, a one-row list gives `gains_db`, and anything else None.
        """
        current = self.placement_table
        if (
            current is not None
            and isinstance(table, np.ndarray)
            and np.may_share_memory(table, current)
        ):
            return table[0]
        if isinstance(table, list) and len(table) == 1:
            return self.gains_db
        return None

    def pinned(self) -> "Scenario":
        """Return a copy whose results can be cached despite a custom channel.

        Changes to such a channel cannot be detected, so it is assumed constant for one training or
        evaluation. The copy shares cached results only with the scenarios that `replace` makes of
        it.

        Returns:
            The pinned copy, or this scenario if it has no custom channel or is pinned already.
        """
        model = self.channel_model
        if not isinstance(model, Checked) or model.pin is not None:
            return self
        pinned = copy.copy(self)
        pinned._put("channel_model", model.pinned(self.mean_snr_of(self.gains_db)))
        return pinned

    @functools.cached_property
    def trace_digest(self) -> str | None:
        """A hash of the measured SNR trace, or None without one."""
        return None if self.trace is None else digest(self.trace)

    @functools.cached_property
    def _placements_key(self) -> str | None:
        """A hashable key for the per-episode mean gains: None, "random" or their table's hash."""
        return self.placements if self.placement_table is None else digest(self.placements)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        """The values by which scenarios are compared and hashed."""
        key = self.digested()
        model = self.channel_model
        if isinstance(model, Checked):
            # An object is compared by identity, as it may change.
            key["channel"] = model.pin or (self.channel if isinstance(self.channel, str) else model)
        return tuple(key.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __getstate__(self) -> dict[str, Any]:
        return _without_derived(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_without_derived(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scenario":
        """Return the scenario itself, since it is frozen and may hold a large trace."""
        return self


def _redefines_links(changes: dict[str, Any]) -> bool:
    """Return whether the changed keywords redefine the links, by `gains_db` or a trace."""
    return "gains_db" in changes or changes.get("trace") is not None


def _is_table(placements: Any) -> bool:
    """Return whether per-episode mean gains are given as an array or file, not "random" or None."""
    return placements is not None and not says_random(placements)


def _without_derived(attributes: dict[str, Any]) -> dict[str, Any]:
    """Drop a scenario's cached attributes, so that its pickle does not depend on earlier use.

    A built-in channel model is one of them. A custom model is kept, as its module may not be
    importable where the pickle is loaded.
    """
    kept = [*KEYWORDS, "_given", "k_relay_is_default"]
    if isinstance(attributes.get("channel_model"), Checked):
        kept.append("channel_model")
    return {name: attributes[name] for name in kept if name in attributes}
