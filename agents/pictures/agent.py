"""Pictures of one agent: a GIF of an episode, and a map of its policy."""

import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from agents.analytic.optimal import PlannerPolicy
from agents.analytic.priced import rate_scale
from agents.base import Agent, Array
from agents.report import plotting
from agents.scoring.playing import under_wrapper
from agents.scoring.predictor import Player, predictor, require_fit
from agents.scoring.setting import Setting
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.progress import Report, silent
from agents.support.seeds import stream
from agents.support.storage import atomic, require_new
from marc_env import InputError, MarcEnv, Scenario
from marc_env.cell.links import from_db, to_db
from marc_env.envs.observation import masks_from
from marc_env.envs.render import MODE_COLOURS, MODE_NAMES
from marc_env.errors import choice, real, whole
from marc_env.rules import user_shares
from marc_env.theory import coverage
from marc_env.theory.sampling import observed_slots

MAX_FRAMES = 2000

_GRID_POINTS = 36  # along each axis of the policy map
_DRAWS = 128  # of the users' links, at each point of the map
_LEAST_DRAWN_PRICE = 0.001  # of delay. At a lower one, the map's backlogs reach no further
_IDLE = 0  # the map's mode for the idle action


def check_picture_path(path: Path, policy: bool) -> None:
    """Refuse a file that exists or cannot be written, or whose suffix does not fit the picture."""
    choice("file type", path.suffix.lower(), (".png", ".pdf", ".svg") if policy else (".gif",))
    require_new(path)


def needs_its_wrapper(agent: Any) -> bool:
    """Tell whether an agent trained on a wrapper's observations, and so cannot act without it."""
    return isinstance(agent, Agent) and not agent.reads_plain


def may_need_its_masks(agent: Any) -> bool:
    """Tell whether an agent obeys action masks and trained under a wrapper, which may set them."""
    return isinstance(agent, Agent) and agent.trained_under is not None and not agent.ignores_masks


class _DrawnEpisode(SyncVectorEnv):
    """A vector of one rendering environment, with the attributes that vector wrappers read."""

    def __init__(self, scenario: Scenario, slots: int, per_user: bool) -> None:
        self.single = MarcEnv(scenario, render_mode="rgb_array", per_user=per_user)
        super().__init__([lambda: TimeLimit(self.single, slots)])
        self.scenario = scenario
        self.actions = scenario.actions
        self.max_episode_steps = slots

    @property
    def gains_db(self) -> Array:
        """The episode's mean link gains in dB, with shape (1, links)."""
        return np.array([self.single.gains_db])  # type: ignore[attr-defined]

    def action_masks(self) -> Array:
        """Return the mask of the allowed actions, with shape (1, actions)."""
        return self.single.action_masks()[None]


def episode_frames(
    agent: Any, scenario: Scenario, slots: int, seed: int, wrapper: Wrapper | None = None
) -> Iterator[Array]:
    """Roll out an agent for one episode of `slots`, and yield an RGB image of each slot.

    The agent gets the wrapper's observations and masks as it does when it is scored. The images
    show the delivered bits, whatever the wrapper's reward is.
    """
    setting = Setting.of(scenario, 1, slots, seed, wrapper)
    player = Player(agent, scenario, setting.effect)
    per_user = wrapper is not None and user_shares.are_known(scenario)
    drawn: Any = _DrawnEpisode(scenario, slots, per_user)
    env = under_wrapper(drawn, setting, player)

    obs, _ = env.reset(seed=stream("evaluation", seed))
    player.start(1)
    for _ in range(slots):
        if wrapper is not None and player.reads_plain:
            obs = env.plain
        obs, *_ = env.step(player.act(obs, env.action_masks()))
        yield drawn.single.render()


def save_gif(
    agent: Any,
    scenario: Scenario,
    path: Path,
    slots: int,
    fps: float,
    seed: int,
    *,
    new: bool = False,
    report: Report = silent,
    wrapper: Wrapper | None = None,
) -> None:
    """Write the first `slots` slots of an agent's episode as a GIF.

    With `new`, an existing file is never replaced.
    """
    slots = scenario.episode_slots(whole("slots", slots, 1, MAX_FRAMES))
    frame_ms = round(1000 / real("fps", fps, 0.1, 50))
    # A wrapper may show the time that is left, so the episode does not end with the GIF.
    episode_slots = max(slots, scenario.episode_slots())
    pictures = episode_frames(agent, scenario, episode_slots, seed, wrapper)
    frames = []
    for picture in itertools.islice(pictures, slots):
        frames.append(Image.fromarray(picture).quantize(48, Image.Quantize.FASTOCTREE))
        report("Drawing", len(frames), slots)
    with atomic(path, new=new) as temporary:
        frames[0].save(
            temporary, save_all=True, append_images=frames[1:], duration=frame_ms, loop=0
        )


def _legend(scenario: Scenario) -> dict[int, tuple[str, str]]:
    """Return the name and the colour of each mode that a policy map tells apart."""
    legend = {mode: (name, MODE_COLOURS[mode]) for mode, name in MODE_NAMES.items()}
    return legend | {_IDLE: ("Idle", "#555555")} if scenario.idle else legend


def mode_map(
    agent: Any, scenario: Scenario, backlogs: Array, relay_snrs: Array, seed: int = 0
) -> Array:
    """Return how often an agent chooses each mode, on a grid of relay SNRs and backlogs.

    The choice is that of an episode's first slot. The users' links are drawn from the scenario,
    with the same draws at every point of the grid.

    Args:
        agent: anything with `predict`.
        scenario: a scenario with one relay.
        backlogs: the relay's backlogs, in bits per symbol.
        relay_snrs: the linear SNRs of the link from the relay to the base station.
        seed: picks the draws of the users' links.

    Returns:
        The fractions of the draws, with shape (relay SNRs, backlogs, 3 modes). With `idle`, the
        idle action counts as a fourth mode, and not as an A1.
    """
    sample = observed_slots(scenario, _DRAWS, seed)
    stride = max(1, len(sample) // _DRAWS)
    sample = sample[::stride][:_DRAWS]
    predict = predictor(agent)
    layout = scenario.layout
    snr = np.tile(sample, (len(backlogs), 1))
    queues = np.repeat(backlogs, len(sample))[:, None, None]
    shares = []
    for relay_snr in relay_snrs:
        layout.split(snr).backhaul[:] = relay_snr
        obs = layout.write(snr, queues)
        masks = functools.partial(masks_from, scenario, obs)
        actions, _ = predict(obs, None, np.ones(len(obs), np.bool_), masks)
        if not 0 <= actions.min() <= actions.max() < len(scenario.actions):
            raise InputError(f"the agent chose an action outside 0 to {len(scenario.actions) - 1}")
        modes = np.where(scenario.actions.radios, scenario.actions.modes, _IDLE)[actions]
        modes = modes.reshape(len(backlogs), -1)
        shares.append([(modes == mode).mean(axis=1) for mode in _legend(scenario)])
    return np.array(shares).swapaxes(1, 2)


def save_policy_plot(
    agent: Any, name: str, scenario: Scenario, path: Path, seed: int, *, new: bool = False
) -> None:
    """Save a map of the modes that an agent chooses against backlog and relay SNR.

    A second panel shows the optimum's modes, or the planner's where no optimum is known.
    """
    covered = (*coverage.PAPER, *coverage.PRICES)
    coverage.require(scenario, covered, "the policy plot", "draw a GIF, without --policy")
    if needs_its_wrapper(agent):
        raise InputError(
            f"the policy plot sets the backlog and the SNRs, but this agent reads the observations "
            f"of the wrapper {agent.trained_under}: draw a GIF, without --policy"
        )
    require_fit(agent, scenario)
    planner = PlannerPolicy(scenario, scenario.episode_slots())
    reference = "the episode optimum" if planner.is_optimal else "the planner (no optimum is known)"
    if scenario.buffer_size is not None:
        max_backlog = scenario.buffer_size
    elif scenario.delay_price:  # the best backlog falls with the price's square root
        max_backlog = rate_scale(scenario) / np.sqrt(max(scenario.delay_price, _LEAST_DRAWN_PRICE))
    else:
        # The programme's grid reaches far beyond the backlogs that an endless buffer really sees.
        max_backlog = planner.programme.grid[-1] / 10
    backlogs = np.linspace(0, max_backlog, _GRID_POINTS)
    mean_snr_db = to_db(scenario.layout.split(scenario.mean_snr).backhaul[0] or 1.0)
    snrs_db = np.linspace(mean_snr_db - 15, mean_snr_db + 10, _GRID_POINTS)
    extent = (0, max_backlog or 1, snrs_db[0], snrs_db[-1])
    seed = whole("seed", seed, 0)
    legend = _legend(scenario).values()

    with plotting.style():
        figure = Figure(figsize=(7.2, 3.6))
        panels = figure.subplots(1, 2, sharey=True)
        for axes, policy, title in zip(panels, (agent, planner), (name, reference), strict=True):
            shares = mode_map(policy, scenario, backlogs, from_db(snrs_db), seed)
            image = _mode_image(shares, [colour for _, colour in legend])
            axes.imshow(image, origin="lower", aspect="auto", extent=extent)
            axes.grid(False)
            axes.set(title=plotting.literal(title), xlabel="Backlog (bits per symbol)")
        panels[0].set_ylabel("SNR of the relay's link to the base (dB)")
        handles = [Patch(color=colour, label=text) for text, colour in legend]
        title = "The mode chosen most often over the users' fading; paler where it is chosen less"
        figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), title=title)
        plotting.save(figure, path, new=new)


def _mode_image(shares: Array, colours: list[str]) -> Array:
    """Colour each point of a `mode_map` by its most frequent mode, paler for a smaller share."""
    palette = np.array([to_rgb(colour) for colour in colours])
    strength = (1.2 * shares.max(axis=2, keepdims=True) - 0.2).clip(0, 1)
    return 1 - strength * (1 - palette[shares.argmax(axis=2)])
