"""Tables of links in files and arrays, and the traces that a scenario replays.

`delimited` reads text and `arrays` reads arrays. `tables` finds a table of links in either, and
`columns` names its links and units. Only `loading` and `matrix` take the rows for time slots.
"""

from marc_env.traces.loading import load_trace, read_trace
from marc_env.traces.matrix import digest, matrix_place, to_linear

__all__ = ["digest", "load_trace", "matrix_place", "read_trace", "to_linear"]
