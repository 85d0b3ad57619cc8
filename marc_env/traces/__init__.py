"""Measured traces. `loading` picks a reader, `delimited` or `arrays`; they rest on `columns`,
which names the links, and on `matrix`, which checks the values. `raw` makes traces of logs."""

from marc_env.traces.loading import load_trace, read_trace
from marc_env.traces.matrix import digest, matrix_place, to_linear

__all__ = ["digest", "load_trace", "matrix_place", "read_trace", "to_linear"]
