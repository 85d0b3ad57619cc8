"""A builder of sparse linear programmes, a block of variables or constraints at a time."""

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
    """Return `linprog`'s result if it is an optimum, or raise a `SolverError` about `subject`."""
    if not result.success:
        raise SolverError(f"HiGHS could not solve {subject}: {result.message}")
    return result


class LinearProgramme:
    """A sparse linear programme: maximise Σ gain·x over x ≥ 0, subject to Σ weight·x ≤ limit.

    Variables and constraints ("limits") are known by their indices, in arrays of any shape. −1
    stands for none.
    """

    def __init__(self) -> None:
        self._gains: list[Array] = []
        self._limits: list[Array] = []
        self._terms: list[list[Array]] = []

    def variables(self, wanted: ArrayLike, gain: ArrayLike = 0.0) -> Array:
        """Add a variable wherever `wanted` is true, and return their indices, with −1 elsewhere.

        `gain` is their coefficient in the objective.
        """
        return _number(self._gains, wanted, gain)

    def limits(self, wanted: ArrayLike, limit: ArrayLike = 0.0) -> Array:
        """Add a constraint "sum ≤ `limit`" wherever `wanted` is true, and return their indices.

        The sums start empty, and `add` puts terms in them. The other indices are −1.
        """
        return _number(self._limits, wanted, limit)

    def add(self, limits: Array, variables: Array, weight: ArrayLike = 1.0) -> None:
        """Add weight·variable to each constraint's sum. The arrays broadcast; −1 is skipped."""
        rows, columns, weights = np.broadcast_arrays(limits, variables, weight)
        present = (rows >= 0) & (columns >= 0) & (weights != 0)
        self._terms.append([rows[present], columns[present], weights[present]])

    def maximum(self, time_limit: float | None = None) -> float:
        """Solve the programme with HiGHS, and return the maximum of the objective.

        It raises `SolverError` if HiGHS fails, or needs more than `time_limit` seconds.
        """
        gains = np.concatenate(self._gains)
        limits = np.concatenate(self._limits)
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
    """Add a block of LP variables or constraints where `wanted`, and return their indices.

    Their `values` are appended to `blocks`. The other positions get the index −1.
    """
    mask = np.asarray(wanted, np.bool_)
    numbers = np.full(mask.shape, -1)
    numbers[mask] = sum(map(len, blocks)) + np.arange(np.count_nonzero(mask))
    blocks.append(np.broadcast_to(np.asarray(values, np.float64), mask.shape)[mask])
    return numbers


def earlier(numbers: Array, by: int = 1, axis: int = 0) -> Array:
    """Shift LP variable indices along an axis, to give each position the one `by` steps before.

    The first `by` positions get −1, for none.
    """
    shifted = np.roll(numbers, by, axis)
    shifted.swapaxes(0, axis)[:by] = -1
    return shifted
