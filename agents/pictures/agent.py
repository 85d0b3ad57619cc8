"""Pictures of one agent: a GIF of it playing, and a map of its policy."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from agents.analytic.optimal import PlannerPolicy
from agents.base import Array
from agents.report import plotting
from agents.scoring.predictor import predictor
from agents.support.progress import Report, silent
from agents.support.seeds import stream
from agents.support.storage import atomic, require_new
from marc_env import InputError, MarcEnv, Scenario
from marc_env.cell.links import from_db, to_db
from marc_env.envs.observation import masks_from
from marc_env.envs.render import MODE_COLOURS, MODE_NAMES
from marc_env.errors import choice, real, whole
from marc_env.theory import coverage
from marc_env.theory.sampling import observed_slots

MAX_FRAMES = 2000

_CELLS, _DRAWS = 36, 128


def check_picture_path(path: Path, policy: bool) -> None:
    """Refuse a file that exists or cannot be written, or whose suffix does not fit the picture."""
    choice("file type", path.suffix.lower(), (".png", ".pdf", ".svg") if policy else (".gif",))
    require_new(path)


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
) -> None:
    """The first `slots` slots of an episode. A `new` file replaces nothing."""
    slots = scenario.episode_slots(whole("slots", slots, 1, MAX_FRAMES))
    duration = round(1000 / real("fps", fps, 0.1, 50))
    env, predict = MarcEnv(scenario, render_mode="rgb_array"), predictor(agent)
    obs, _ = env.reset(seed=stream("evaluation", seed))
    frames, state = [], None
    for slot in range(slots):
        start = np.array([slot == 0])
        actions, state = predict(obs[None], state, start, lambda: env.action_masks()[None])
        obs, *_ = env.step(actions[0])
        frames.append(Image.fromarray(env.render()).quantize(48, Image.Quantize.FASTOCTREE))
        report("Drawing", slot + 1, slots)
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
