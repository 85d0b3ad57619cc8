"""What every part may need: Numba on first use, users' files as text, and users' code."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
