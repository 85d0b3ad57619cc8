"""The most that a scheduler could deliver if it knew the whole channel sequence."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from marc_env.errors import InputError, LimitError
from marc_env.scenario import Scenario
from marc_env.theory import coverage
from marc_env.theory.options import shortlist
from marc_env.traces import matrix_place, to_linear

MAX_HINDSIGHT_SLOTS = 100_000


def hindsight_bound(scenario: Scenario, snr: ArrayLike) -> float:
    """An upper bound, in bits per slot, on any agent's throughput on the SNRs (slots × links).

    A linear programme that shares each slot among its eligible actions, from an empty buffer.
    With x the shares and Q the backlog before a slot:

        stored ≤ Σ x·(flow in),   forwarded ≤ Σ x·(flow out),   forwarded ≤ Q,   stored ≤ Q_max − Q
    """
    coverage.require(scenario, coverage.PAPER, "hindsight_bound", "no bound is known")
    values = np.asarray(snr)
    if values.ndim != 2 or values.shape[1] != scenario.links or not len(values):
        raise InputError(f"snr has the shape {values.shape}: give slots × {scenario.links} links")
    if values.dtype.kind not in "fiu":
        raise InputError(f"snr holds {values.dtype} values: give real, linear SNRs")
    slots = len(values)
    if slots > MAX_HINDSIGHT_SLOTS:
        raise LimitError(
            f"the hindsight bound takes up to {MAX_HINDSIGHT_SLOTS:,} slots, not {slots:,}"
        )
    linear = to_linear(
        values, ["linear"] * scenario.links, matrix_place("snr", scenario.layout.link_names)
    )
    options = shortlist(scenario, linear)
    direct_only = float(options.direct[:, 0].mean())
    slot, column = np.nonzero(options.flow)
    if not len(slot):
        return direct_only

    # The best A1 takes what is left of each slot. HiGHS's tolerances are absolute, hence the unit.
    unit = float(np.abs(options.flow).max())
    flow = options.flow[slot, column] / unit
    sacrifice = (options.direct[slot, 0] - options.direct[slot, column]) / unit

    def per_slot(weights: ArrayLike) -> sparse.csr_matrix:
        return sparse.csr_matrix((weights, (slot, np.arange(len(slot)))), (slots, len(slot)))

    one, previous = sparse.eye(slots), sparse.eye(slots, k=-1)
    size = scenario.buffer_limit / unit
    # Variables: the shares, then per slot the bits stored, the bits forwarded, the backlog after.
    rows = [
        ([per_slot(np.ones(len(slot))), None, None, None], 1.0),
        ([per_slot(-flow.clip(min=0)), one, None, None], 0.0),
        ([per_slot(flow.clip(max=0)), None, one, None], 0.0),
        ([None, None, one, -previous], 0.0),
    ]
    if size < slots:  # a larger buffer can never fill
        rows.append(([None, one, None, previous], size))
    result = linprog(
        np.concatenate([sacrifice, np.repeat([0.0, -1.0, 0.0], slots)]),
        A_ub=sparse.bmat([blocks for blocks, _ in rows]),
        b_ub=np.repeat([limit for _, limit in rows], slots),
        A_eq=sparse.hstack([per_slot(np.zeros(len(slot))), -one, one, one - previous]),
        b_eq=np.zeros(slots),
        method="highs",
    )
    if not result.success:
        raise RuntimeError(f"HiGHS could not solve the hindsight bound: {result.message}")
    return direct_only - float(result.fun) * unit / slots
