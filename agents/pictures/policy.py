"""A map of the modes that an agent chooses, against one relay's backlog and SNR."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from agents.analytic.greedy import rate_scale
from agents.analytic.optimal import PlannerPolicy
from agents.analytic.tuned import TunedPolicy
from agents.base import Agent, Array
from agents.pictures.agent import needs_its_wrapper
from agents.report import plotting
from agents.scoring.rollout.predictor import predictor, require_fit
from marc_env import InputError, Scenario
from marc_env.cell.actions import DIRECT, FORWARD, STORE
from marc_env.cell.links import from_db, to_db
from marc_env.envs.observation import masks_from
from marc_env.envs.render import MODE_COLOURS, MODE_NAMES
from marc_env.errors import real, whole
from marc_env.theory import coverage
from marc_env.theory.optimum.programme import Unknown, method_for
from marc_env.theory.sampling import observed_slots

_GRID_POINTS = 36  # along each axis of the map
_DRAWS = 128  # of the other links, at each point of the map
_LEAST_DRAWN_PRICE = 0.001  # of delay. At a lower one, the map's backlogs reach no further
_MOST_BITS = 1e6  # in another relay with an endless buffer
_ENDLESS_SLOTS = 10  # with several endless buffers, the map reaches so many slots' worth of bits

# The map tells these apart from the three modes.
_IDLE = 0
_ELSEWHERE = {STORE: 4, FORWARD: 5}


class Slice(NamedTuple):
    """The slice of the state space that a policy map shows: one relay, with the rest held fixed.

    Attributes:
        relay: the relay whose backlog and SNR vary, counted from 1.
        other_backlog: the bits in each of the other relays.
        expires_in: with a deadline, how many slots after this one the relay's bits can wait. None
            is half the most. The other relays' bits are the youngest that they can then be.
    """

    relay: int = 1
    other_backlog: float = 0.0
    expires_in: int | None = None

    def checked(self, scenario: Scenario) -> "Slice":
        """Fill in the defaults of a policy plot's fixed queue state, and return it.

        Raise `InputError` if the scenario cannot be in that state.
        """
        whole("relay", self.relay, 1, scenario.relays)
        real("other_backlog", self.other_backlog, 0, scenario.buffer_size or _MOST_BITS)
        if self.other_backlog and scenario.relays == 1:
            raise InputError("other_backlog needs several relays")
        packet = _packet(scenario)
        if packet and not np.isclose(
            self.other_backlog, packet * round(self.other_backlog / packet)
        ):
            raise InputError(f"other_backlog must be whole packets, of {packet:g} bits each")
        if scenario.deadline is None:
            if self.expires_in is not None:
                raise InputError("expires_in needs a deadline")
            return self
        ages = scenario.deadline - 1  # a relay holds no bit in the slot of its birth
        if ages < (scenario.relays if self.other_backlog else 1):
            raise InputError(
                f"with a deadline of {scenario.deadline}, at most {ages} of the relays can hold "
                "bits, since only one stores in a slot"
            )
        if packet:
            real("other_backlog", self.other_backlog, 0, packet * scenario.k_relay)
        expires_in = (ages - 1) // 2 if self.expires_in is None else self.expires_in
        return self._replace(expires_in=whole("expires_in", expires_in, 0, ages - 1))

    def queues(self, scenario: Scenario, backlogs: Array) -> Array:
        """Return all relays' queued bits per plotted backlog, (backlogs, relays, slots left)."""
        depth = scenario.layout.depth
        queues = np.zeros((len(backlogs), scenario.relays, depth))
        queues[:, self.relay - 1, self.expires_in or 0] = backlogs
        others = [relay for relay in range(scenario.relays) if relay != self.relay - 1]
        buckets = [0] * len(others)
        if scenario.deadline is not None:  # only one relay stores in a slot, so no two share an age
            buckets = [left for left in reversed(range(depth - 1)) if left != self.expires_in]
        for relay, bucket in zip(others, buckets, strict=False):
            queues[:, relay, bucket] = self.other_backlog
        return queues

    def in_words(self, scenario: Scenario) -> str:
        """Return a caption on the queues held fixed. It is empty with one relay and no deadline."""
        sentences = []
        if scenario.deadline is not None:
            slots = "1 more slot" if self.expires_in == 1 else f"{self.expires_in} more slots"
            sentences.append(f"The bits of {self.name(scenario)} can wait {slots}.")
        if scenario.relays > 1:
            sentences.append(f"Each other relay has a backlog of {self.other_backlog:g}.")
        return " ".join(sentences)

    def name(self, scenario: Scenario) -> str:
        """Return the plotted relay's name for labels: "the relay" or "relay N"."""
        return "the relay" if scenario.relays == 1 else f"relay {self.relay}"


def _packet(scenario: Scenario) -> float | None:
    """Return the bits per packet if the scenario has a single fixed packet rate, or else None."""
    return scenario.rates[0] if scenario.rates and len(scenario.rates) == 1 else None


def _legend(scenario: Scenario) -> dict[int, tuple[str, str]]:
    """Return the label and colour of each kind of action (direct, store, …) in a policy plot."""
    legend = {mode: (name, MODE_COLOURS[mode]) for mode, name in MODE_NAMES.items()}
    if scenario.idle:
        legend[_IDLE] = ("Idle", "#555555")
    if scenario.relays > 1:
        legend[_ELSEWHERE[STORE]] = ("A2, other relay", "#cc79a7")
        legend[_ELSEWHERE[FORWARD]] = ("A3, other relay", "#332288")
    return legend


def _kinds(scenario: Scenario, relay: int) -> Array:
    """Return each action's category in a policy plot: direct, store, forward or idle.

    Storing and forwarding at another relay than `relay`, counted from 1, are further categories.
    """
    actions = scenario.actions
    kinds = np.where(actions.radios, actions.modes, _IDLE)
    is_elsewhere = (actions.modes != DIRECT) & (actions.relays != relay - 1)
    for mode, kind in _ELSEWHERE.items():
        kinds[is_elsewhere & (actions.modes == mode)] = kind
    return kinds


def mode_map(
    agent: Any,
    scenario: Scenario,
    backlogs: Array,
    relay_snrs: Array,
    seed: int = 0,
    at: Slice | None = None,
) -> Array:
    """Return how often an agent sends directly, stores or forwards, by a relay's SNR and backlog.

    The choice is that of an episode's first slot. The other links are drawn from the scenario,
    with the same draws at every point of the grid.

    Args:
        agent: anything with `predict`.
        scenario: a scenario without traffic arrivals, and with fixed user positions.
        backlogs: the relay's backlogs, in bits per symbol.
        relay_snrs: the linear SNRs of the link from the relay to the base station.
        seed: picks the draws of the other links.
        at: the relay, and the queues that are held fixed.

    Returns:
        The fractions of the draws, with shape (relay SNRs, backlogs, kinds). The kinds are
        direct, store and forward; idle, if allowed; and store and forward at other relays, if any.
    """
    at = (at or Slice()).checked(scenario)
    sample = observed_slots(scenario, _DRAWS, seed)
    stride = max(1, len(sample) // _DRAWS)
    sample = sample[::stride][:_DRAWS]
    predict = predictor(agent)
    layout = scenario.layout
    snr = np.tile(sample, (len(backlogs), 1))
    queues = np.repeat(at.queues(scenario, backlogs), len(sample), axis=0)
    kinds = _kinds(scenario, at.relay)
    shares = []
    for relay_snr in relay_snrs:
        layout.split(snr).backhaul[:, at.relay - 1] = relay_snr
        obs = layout.write(snr, queues)
        masks = functools.partial(masks_from, scenario, obs)
        actions, _ = predict(obs, None, np.ones(len(obs), np.bool_), masks)
        if not 0 <= actions.min() <= actions.max() < len(scenario.actions):
            raise InputError(f"the agent chose an action outside 0 to {len(scenario.actions) - 1}")
        chosen = kinds[actions].reshape(len(backlogs), -1)
        shares.append([(chosen == kind).mean(axis=1) for kind in _legend(scenario)])
    return np.array(shares).swapaxes(1, 2)


def save_policy_plot(
    agent: Any,
    name: str,
    scenario: Scenario,
    path: Path,
    seed: int,
    *,
    new: bool = False,
    at: Slice | None = None,
) -> None:
    """Save a plot of an agent's action (direct, store, forward) by one relay's backlog and SNR.

    A second panel shows the optimal policy, or a strong baseline where no optimum is known.
    """
    covered = (*coverage.RELAYS, "deadline", *coverage.PRICES)
    coverage.require(scenario, covered, "the policy plot", "draw a GIF, without --policy")
    if needs_its_wrapper(agent):
        raise InputError(
            f"the policy plot sets the backlog and the SNRs, but this agent reads the observations "
            f"of the wrapper {agent.trained_under}: draw a GIF, without --policy"
        )
    require_fit(agent, scenario)
    seed = whole("seed", seed, 0)
    at = (at or Slice()).checked(scenario)
    reference, reference_name = _reference(scenario)
    backlogs = _backlogs(scenario, reference)
    mean_snr_db = to_db(scenario.layout.split(scenario.mean_snr).backhaul[at.relay - 1] or 1.0)
    snrs_db = np.linspace(mean_snr_db - 15, mean_snr_db + 10, _GRID_POINTS)
    legend = _legend(scenario).values()

    with plotting.style():
        figure = Figure(figsize=(7.2, 3.6))
        panels = figure.subplots(1, 2, sharey=True)
        for axes, policy, title in zip(
            panels, (agent, reference), (name, reference_name), strict=True
        ):
            shares = mode_map(policy, scenario, backlogs, from_db(snrs_db), seed, at)
            image = _mode_image(shares, [colour for _, colour in legend])
            extent = (*_outer_edges(backlogs), *_outer_edges(snrs_db))
            axes.imshow(image, origin="lower", aspect="auto", extent=extent)
            axes.grid(False)
            axes.set_title(plotting.literal(title))
            axes.set_xlabel(f"Backlog of {at.name(scenario)} (bits per symbol)")
            if len(backlogs) < _GRID_POINTS // 3:
                axes.set_xticks(backlogs)
        panels[0].set_ylabel(f"SNR from {at.name(scenario)} to the base (dB)")
        if held := at.in_words(scenario):
            figure.suptitle(held, fontsize="medium")
        handles = [Patch(color=colour, label=text) for text, colour in legend]
        title = "The mode chosen most often over the other links' fading; paler where it is rarer"
        figure.legend(
            handles=handles,
            loc="outside lower center",
            ncols=len(handles),
            title=title,
            columnspacing=1,
            handlelength=1.2,
        )
        plotting.save(figure, path, new=new)


def _reference(scenario: Scenario) -> tuple[Agent, str]:
    """Return the policy to compare an agent with, and its panel's title."""
    slots = scenario.episode_slots()
    method = method_for(scenario, slots)
    if isinstance(method, Unknown) and method.heuristic is None:
        return TunedPolicy(scenario, slots), "tuned (no optimum is known)"
    planner = PlannerPolicy(scenario, slots)
    if planner.is_optimal:
        return planner, "the episode optimum"
    return planner, "the planner (no optimum is known)"


def _backlogs(scenario: Scenario, reference: Agent) -> Array:
    """Return the policy map's backlog axis, from 0 to about the relay's largest usual backlog."""
    packet = _packet(scenario)
    if scenario.deadline is not None:  # the bits of one age were all stored in one slot
        one_slot = (
            scenario.rates[-1] * scenario.k_relay if scenario.rates else 2 * rate_scale(scenario)
        )
        most = min(one_slot, scenario.buffer_size or np.inf)
    elif scenario.buffer_size is not None:
        most = scenario.buffer_size
    elif scenario.delay_price:  # the best backlog falls with the price's square root
        most = rate_scale(scenario) / np.sqrt(max(scenario.delay_price, _LEAST_DRAWN_PRICE))
    elif isinstance(reference, PlannerPolicy) and scenario.rates is None:
        # The programme's grid reaches far beyond the backlogs that an endless buffer really sees.
        most = reference.programme.grid[-1] / 10
    else:
        most = _ENDLESS_SLOTS * rate_scale(scenario)
    if packet:
        packets = np.arange(int(most / packet + 1e-9) + 1)
        return packet * packets[:: 1 + len(packets) // (_GRID_POINTS + 1)]
    return np.linspace(0, most, _GRID_POINTS)


def _outer_edges(centres: Array) -> tuple[float, float]:
    """Return the outer edges of a row of equally wide pixels, given their centres."""
    half = (centres[-1] - centres[0]) / max(len(centres) - 1, 1) / 2 or 0.5
    return centres[0] - half, centres[-1] + half


def _mode_image(shares: Array, colours: list[str]) -> Array:
    """Return an RGB image of each grid point's most frequent action, paler where it is rarer."""
    palette = np.array([to_rgb(colour) for colour in colours])
    strength = (1.2 * shares.max(axis=2, keepdims=True) - 0.2).clip(0, 1)
    return 1 - strength * (1 - palette[shares.argmax(axis=2)])
