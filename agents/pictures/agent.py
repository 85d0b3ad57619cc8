"""A GIF of one agent's episode, and the checks that all pictures of an agent share."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from PIL import Image

from agents.base import Agent, Array
from agents.scoring.episodes.setting import Setting
from agents.scoring.rollout.loop import under_wrapper
from agents.scoring.rollout.predictor import Player
from agents.scoring.wrappers.wrapper import Wrapper
from agents.support.progress import Report, silent
from agents.support.seeds import stream
from agents.support.storage import atomic, require_new
from marc_env import MarcEnv, Scenario
from marc_env.errors import choice, real, whole
from marc_env.rules import user_shares

MAX_FRAMES = 2000


def check_picture_path(path: Path, policy: bool) -> None:
    """Raise `InputError` if the output file exists, is not writable or has the wrong suffix."""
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

    The agent gets the wrapper's observations and masks as in an evaluation. The images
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
