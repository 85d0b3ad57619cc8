"""Channel models, which supply each slot's SNRs: fading, a replayed trace, or a custom model."""

from marc_env.channels.fading import Fading
from marc_env.channels.protocol import Channel, Draw
from marc_env.channels.replay import Replay

__all__ = ["Channel", "Draw", "Fading", "Replay"]
