"""The interface of a channel model, and the wrapper that validates a custom model."""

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

# What a channel's `draw` returns: (snr, estimate, state).
Draw = tuple[Array, Array | None, Any]


@runtime_checkable
class Channel(Protocol):
    """The interface of a channel model: an object whose `draw` method returns blocks of SNRs.

    One object serves many environments, so it is stateless.

    Set the attribute `independent = True` for i.i.d. fading with perfect CSI: scores are then given
    against the exact optimum. Such a channel draws everything anew for each slot, and returns None
    as its state. One that draws something once for an episode or a call, or that counts time, is
    not independent, and raises `InputError` if it sets the attribute.

    Examples:
        >>> import numpy as np
        >>> from marc_env import MarcEnv
        >>> class Constant:
        ...     def draw(self, rng, mean_snr, slots, envs, state):
        ...         return np.full((slots, envs, len(mean_snr)), 3.0), None, None
        >>> obs, info = MarcEnv(channel=Constant()).reset(seed=0)
        >>> obs.round(3).tolist()
        [2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 2.0, 0.0]
    """

    def draw(
        self, rng: np.random.Generator, mean_snr: Array, slots: int, envs: int, state: Any
    ) -> Draw:
        """Draw the SNRs of the next `slots` slots of `envs` episodes.

        Args:
            rng: The generator that all randomness must come from.
            mean_snr: Each link's linear mean SNR, (links,).
            slots: The number of slots to draw.
            envs: The number of episodes to draw them for.
            state: None when the episodes start, and then what the previous call returned.

        Returns:
            The tuple `(snr, estimate, state)`. `snr` is linear, of shape (slots, envs, links).
                `estimate` is what the agent observes in its place, or None for perfect CSI.
        """


class Checked:
    """A wrapper that validates and copies each block of SNRs from a custom channel model.

    Attributes:
        source: for a model given as "module:factory", a hash of that module's source.
        code: for such a model, a hash of all the code and data that it uses.
        pin: a random cache key that identifies one `pinned` copy.
    """

    source: str | None = None
    code: Fingerprint | None = None
    pin: str | None = None

    def __init__(self, model: Any, mean_snr: Array) -> None:
        if isinstance(model, str):
            factory = import_factory(model)
            model = call_factory(model, factory)
            self.source = source_digest(factory)
        if not isinstance(model, Channel) or isinstance(model, type):
            raise InputError(
                f"channel={shown(model)} is not allowed: use an object with a method "
                "draw(rng, mean_snr, slots, envs, state), or 'module:factory'"
            )
        self.model = model
        self._validate(mean_snr)

    @property
    def independent(self) -> bool:
        """Whether the custom model declares i.i.d. slots with perfect CSI."""
        return bool(getattr(self.model, "independent", False))

    def pinned(self, mean_snr: Array) -> Self:
        """Recheck a custom channel model, and return a copy with a new random result-cache key.

        The user may have changed the model since it was last checked and hashed. The key is `pin`.
        """
        pinned = copy.copy(self)
        pinned.pin = secrets.token_hex(8)
        pinned._validate(mean_snr)
        return pinned

    def _validate(self, mean_snr: Array) -> None:
        """Raise `InputError` if a custom channel claims to be i.i.d. over slots but fails a test.

        For a model named as "module:factory", also store a hash of its code, to key cached results.
        """

        def draw(rng: np.random.Generator, slots: int, envs: int, state: Any) -> Draw:
            """Draw from the model at the given mean SNRs."""
            return self.draw(rng, mean_snr, slots, envs, state)

        cause = dependence(draw) if self.independent else None
        if cause:
            raise InputError(
                f"{type(self.model).__name__} says independent = True, but {cause}: remove "
                "independent, or draw everything anew for each slot"
            )
        if self.source is not None:
            self.code = fingerprint(self.model)

    def draw(
        self, rng: np.random.Generator, mean_snr: Array, slots: int, envs: int, state: Any
    ) -> Draw:
        """Call the model's `draw`, and return checked float64 copies of its SNRs and estimates."""
        method_name = f"{type(self.model).__name__}.draw"
        result = self.model.draw(rng, mean_snr, slots, envs, state)
        if not isinstance(result, tuple) or len(result) != 3:
            raise InputError(f"{method_name} must return the tuple (snr, estimate, state)")
        snr, estimate, state = result
        shape = (slots, envs, len(mean_snr))
        if estimate is not None:
            if self.independent:
                raise InputError(
                    f"{method_name} gave an estimate, but independent=True rules that out"
                )
            estimate = _checked_block(method_name, estimate, shape)
        return _checked_block(method_name, snr, shape), estimate, state


def _checked_block(method_name: str, values: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Return drawn SNRs as a float64 copy. Raise `InputError` for a bad shape or value."""
    if np.shape(values) != shape or np.iscomplexobj(values):
        raise InputError(
            f"{method_name} must give real SNRs of shape (slots, envs, links) = {shape}, "
            f"not {np.asarray(values).dtype} of shape {np.shape(values)}"
        )
    block = np.array(values, dtype=np.float64, order="C")
    bad = ~((block >= 0) & (block <= MAX_SNR))
    if bad.any():
        raise InputError(
            f"{method_name} gave the SNR {block[bad][0]}; allowed: 0 to {MAX_SNR:g}, linear"
        )
    return block
