"""A sparse linear programme, written a block of variables or limits at a time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from marc_env.errors import InputError
from marc_env.support import Array


class SolverError(InputError, RuntimeError):
    """HiGHS gave up on a linear programme, or ran out of time."""


def solved(result: Any, subject: str) -> Any:
    """What `linprog` returned, if that is an optimum."""
    if not result.success:
        raise SolverError(f"HiGHS could not solve {subject}: {result.message}")
    return result


class LinearProgramme:
    """Maximise Σ gain·x over x ≥ 0, under limits of the form Σ weight·x ≤ limit.

    Variables and limits are known by their numbers, in arrays of any shape. −1 stands for none.
    """

    def __init__(self) -> None:
        self._gains: list[Array] = []
        self._limits: list[Array] = []
        self._terms: list[list[Array]] = []

    def variables(self, wanted: ArrayLike, gain: ArrayLike = 0.0) -> Array:
        """A new variable wherever `wanted` is true."""
        return _number(self._gains, wanted, gain)

    def limits(self, wanted: ArrayLike, limit: ArrayLike = 0.0) -> Array:
        """A new limit wherever `wanted` is true."""
        return _number(self._limits, wanted, limit)

    def add(self, limits: Array, variables: Array, weight: ArrayLike = 1.0) -> None:
        """Add weight·variable to each limit's sum. The three arrays broadcast."""
        parts = np.broadcast_arrays(limits, variables, weight)
        present = (parts[0] >= 0) & (parts[1] >= 0) & (parts[2] != 0)
        self._terms.append([part[present] for part in parts])

    def maximum(self, time_limit: float | None = None) -> float:
        """The largest sum of gains, if it is found within so many seconds."""
        gains, limits = np.concatenate(self._gains), np.concatenate(self._limits)
        if not gains.any():
            return 0.0
        rows, columns, weights = (np.concatenate(part) for part in zip(*self._terms, strict=True))
        matrix = sparse.csr_matrix((weights, (rows, columns)), (len(limits), len(gains)))
        # On these long, thin programmes, that is about twice as fast as HiGHS's own choices.
        options = {"simplex_dual_edge_weight_strategy": "devex", "presolve": False}
        options["time_limit"] = time_limit
        result = linprog(-gains, matrix, limits, method="highs-ds", options=options)
        return -float(solved(result, "the hindsight bound").fun)


def _number(blocks: list[Array], wanted: ArrayLike, values: ArrayLike) -> Array:
    mask = np.asarray(wanted, np.bool_)
    numbers = np.full(mask.shape, -1)
    numbers[mask] = sum(map(len, blocks)) + np.arange(np.count_nonzero(mask))
    blocks.append(np.broadcast_to(np.asarray(values, np.float64), mask.shape)[mask])
    return numbers


def earlier(numbers: Array, by: int = 1, axis: int = 0) -> Array:
    """The numbers `by` places before on an axis, and none before the first."""
    shifted = np.roll(numbers, by, axis)
    shifted.swapaxes(0, axis)[:by] = -1
    return shifted
