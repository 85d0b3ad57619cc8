"""Where a slot's SNRs come from: fading, a replayed trace, or a user's own model."""

from marc_env.channels.fading import Fading
from marc_env.channels.protocol import Channel, Draw
from marc_env.channels.replay import Replay

__all__ = ["Channel", "Draw", "Fading", "Replay"]
