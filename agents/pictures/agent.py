"""Pictures of one agent: a GIF of it playing, and a map of its policy."""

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

_CELLS, _DRAWS = 36, 128


def check_picture_path(path: Path, policy: bool) -> None:
    """Refuse a file that exists or cannot be written, or whose suffix does not fit the picture."""
    choice("file type", path.suffix.lower(), (".png", ".pdf", ".svg") if policy else (".gif",))
    require_new(path)


def needs_its_wrapper(agent: Any) -> bool:
    """Tell whether an agent trained on a wrapper's observations, and so cannot play without it."""
    return isinstance(agent, Agent) and not agent.reads_plain


def may_need_its_masks(agent: Any) -> bool:
    """Tell whether an agent obeys masks and trained under a wrapper, which may have had some."""
    return isinstance(agent, Agent) and agent.trained_under is not None and not agent.ignores_masks


class _DrawnEpisode(SyncVectorEnv):
    """One environment that renders, with the attributes that a wrapper needs of a vector one."""

    def __init__(self, scenario: Scenario, slots: int, per_user: bool) -> None:
        self.single = MarcEnv(scenario, render_mode="rgb_array", per_user=per_user)
        super().__init__([lambda: TimeLimit(self.single, slots)])
        self.scenario = scenario
        self.actions = scenario.actions
        self.max_episode_steps = slots

    @property
    def gains_db(self) -> Array:
        """The episode's mean gains, as a batch of one."""
        return np.array([self.single.gains_db])  # type: ignore[attr-defined]

    def action_masks(self) -> Array:
        """Return the masks, as a batch of one."""
        return self.single.action_masks()[None]


def episode_frames(
    agent: Any, scenario: Scenario, slots: int, seed: int, wrapper: Wrapper | None = None
) -> Iterator[Array]:
    """Play an episode of `slots`, and yield a picture of each slot.

    The agent gets the wrapper's observations and masks as it does in a score. The pictures show the
    delivered bits, whatever the wrapper pays.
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
    """Write the first `slots` slots of an episode as a GIF. A `new` file replaces nothing."""
    slots = scenario.episode_slots(whole("slots", slots, 1, MAX_FRAMES))
    duration = round(1000 / real("fps", fps, 0.1, 50))
    # A wrapper may show the time that is left, so the episode does not end with the GIF.
    episode_slots = max(slots, scenario.episode_slots())
    pictures = episode_frames(agent, scenario, episode_slots, seed, wrapper)
    frames = []
    for picture in itertools.islice(pictures, slots):
        frames.append(Image.fromarray(picture).quantize(48, Image.Quantize.FASTOCTREE))
        report("Drawing", len(frames), slots)
    with atomic(path, new=new) as temporary:
        frames[0].save(
            temporary, save_all=True, append_images=frames[1:], duration=duration, loop=0
        )


def mode_map(
    agent: Any, scenario: Scenario, backlogs: Array, relay_snrs: Array, seed: int = 0
) -> Array:
    """How often each mode is chosen in an episode's first slot; (relay SNRs, backlogs, 3).

    The users' links are drawn from the scenario, the same draws at every point.
    """
    sample = observed_slots(scenario, _DRAWS, seed)
    sample = sample[:: max(1, len(sample) // _DRAWS)][:_DRAWS]
    predict = predictor(agent)
    snr, layout = np.tile(sample, (len(backlogs), 1)), scenario.layout
    queues = np.repeat(backlogs, len(sample))[:, None, None]
    shares = []
    for relay_snr in relay_snrs:
        layout.split(snr).backhaul[:] = relay_snr
        obs = layout.write(snr, queues)
        masks = functools.partial(masks_from, scenario, obs)
        actions, _ = predict(obs, None, np.ones(len(obs), np.bool_), masks)
        if not 0 <= actions.min() <= actions.max() < len(scenario.actions):
            raise InputError(f"the agent chose an action outside 0 to {len(scenario.actions) - 1}")
        modes = scenario.actions.modes[actions].reshape(len(backlogs), -1)
        shares.append([(modes == mode).mean(axis=1) for mode in MODE_NAMES])
    return np.array(shares).swapaxes(1, 2)


def save_policy_plot(
    agent: Any, name: str, scenario: Scenario, path: Path, seed: int, *, new: bool = False
) -> None:
    """The agent's modes against backlog and relay SNR, beside those of the optimum."""
    coverage.require(scenario, coverage.PAPER, "the policy plot", "draw a GIF, without --policy")
    if needs_its_wrapper(agent):
        raise InputError(
            f"the policy plot sets the backlog and the SNRs, but this agent reads the observations "
            f"of the wrapper {agent.trained_under}: draw a GIF, without --policy"
        )
    require_fit(agent, scenario)
    planner = PlannerPolicy(scenario, scenario.episode_slots())
    reference = "the episode optimum" if planner.is_optimal else "the planner (no optimum is known)"
    # The programme's grid reaches far beyond the backlogs that an endless buffer sees in practice.
    top = planner.programme.grid[-1] / 10 if scenario.buffer_size is None else scenario.buffer_size
    centre = to_db(scenario.layout.split(scenario.mean_snr).backhaul[0] or 1.0)
    backlogs, levels = np.linspace(0, top, _CELLS), np.linspace(centre - 15, centre + 10, _CELLS)
    palette = np.array([to_rgb(colour) for colour in MODE_COLOURS.values()])
    with plotting.style():
        figure = Figure(figsize=(7.2, 3.6))
        panels = figure.subplots(1, 2, sharey=True)
        for axes, player, title in zip(panels, (agent, planner), (name, reference), strict=True):
            shares = mode_map(player, scenario, backlogs, from_db(levels), whole("seed", seed, 0))
            extent = (0, top or 1, levels[0], levels[-1])
            strength = (1.2 * shares.max(axis=2, keepdims=True) - 0.2).clip(0, 1)
            image = 1 - strength * (1 - palette[shares.argmax(axis=2)])
            axes.imshow(image, origin="lower", aspect="auto", extent=extent)
            axes.grid(False)
            axes.set(title=plotting.literal(title), xlabel="Backlog (bits per symbol)")
        panels[0].set_ylabel("SNR of the relay's link to the base (dB)")
        handles = [Patch(color=MODE_COLOURS[mode], label=text) for mode, text in MODE_NAMES.items()]
        title = "The mode chosen most often over the users' fading; paler where it is chosen less"
        figure.legend(handles=handles, loc="outside lower center", ncols=3, title=title)
        plotting.save(figure, path, new=new)
