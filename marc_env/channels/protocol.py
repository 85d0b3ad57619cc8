"""The one method that a channel model needs, and the check on a user's own."""

import copy
import secrets
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from marc_env.cell.links import MAX_SNR
from marc_env.channels.independence import dependence
from marc_env.errors import InputError, shown
from marc_env.support import Array
from marc_env.support.fingerprint import Fingerprint, fingerprint
from marc_env.support.plugins import call_factory, import_factory, source_digest

Draw = tuple[Array, Array | None, Any]


@runtime_checkable
class Channel(Protocol):
    """A source of SNRs. One object serves many environments, so it keeps no state itself.

    Set the attribute `independent = True` if slots are independent, identically distributed and
    observed exactly: scores are then given against the exact optimum. Such a channel draws
    everything anew for each slot, and returns None as its state. One that draws something once for
    an episode or a call, or that counts time, is not independent, and is refused if it says so.
    """

    def draw(
        self, rng: np.random.Generator, mean_snr: Array, slots: int, envs: int, state: Any
    ) -> Draw:
        """The next `slots` slots of `envs` episodes, as `(snr, estimate, state)`.

        `snr` is linear, of shape (slots, envs, links). `estimate` is what the agent observes in
        its place, or None. `state` is None when an episode starts, and after that whatever the
        previous call returned. All randomness must come from `rng`.
        """


class Checked:
    """A user's model, with each block that it returns checked and copied.

    Attributes:
        source: of a model given as "module:factory", the digest of that module's file.
        code: of such a model, the fingerprint of all that it uses.
        pin: tells one `pinned` copy from another.
    """

    source: str | None = None
    code: Fingerprint | None = None
    pin: str | None = None

    def __init__(self, model: Any, mean_snr: Array) -> None:
        if isinstance(model, str):
            factory = import_factory(model)
            model, self.source = call_factory(model, factory), source_digest(factory)
        if not isinstance(model, Channel) or isinstance(model, type):
            raise InputError(
                f"channel={shown(model)} is not allowed: use an object with a method "
                "draw(rng, mean_snr, slots, envs, state), or 'module:factory'"
            )
        self.model = model
        self._examine(mean_snr)

    @property
    def independent(self) -> bool:
        """What the model says of itself."""
        return bool(getattr(self.model, "independent", False))

    def pinned(self, mean_snr: Array) -> Self:
        """A copy with a pin of its own, after a new look at the model, which may have changed."""
        pinned = copy.copy(self)
        pinned.pin = secrets.token_hex(8)
        pinned._examine(mean_snr)
        return pinned

    def _examine(self, mean_snr: Array) -> None:
        def draw(rng: np.random.Generator, slots: int, envs: int, state: Any) -> Draw:
            return self.draw(rng, mean_snr, slots, envs, state)

        if self.independent and (cause := dependence(draw)):
            raise InputError(
                f"{type(self.model).__name__} says independent = True, but {cause}: remove "
                "independent, or draw everything anew for each slot"
            )
        if self.source is not None:
            self.code = fingerprint(self.model)

    def draw(
        self, rng: np.random.Generator, mean_snr: Array, slots: int, envs: int, state: Any
    ) -> Draw:
        source = f"{type(self.model).__name__}.draw"
        result = self.model.draw(rng, mean_snr, slots, envs, state)
        if not isinstance(result, tuple) or len(result) != 3:
            raise InputError(f"{source} must return the tuple (snr, estimate, state)")
        snr, estimate, state = result
        shape = (slots, envs, len(mean_snr))
        if estimate is not None:
            if self.independent:
                raise InputError(f"{source} gave an estimate, but independent=True rules that out")
            estimate = _block(source, estimate, shape)
        return _block(source, snr, shape), estimate, state


def _block(source: str, values: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    if np.shape(values) != shape or np.iscomplexobj(values):
        raise InputError(
            f"{source} must give real SNRs of shape (slots, envs, links) = {shape}, "
            f"not {np.asarray(values).dtype} of shape {np.shape(values)}"
        )
    block = np.array(values, dtype=np.float64, order="C")
    bad = ~((block >= 0) & (block <= MAX_SNR))
    if bad.any():
        raise InputError(
            f"{source} gave the SNR {block[bad][0]}; allowed: 0 to {MAX_SNR:g}, linear"
        )
    return block
