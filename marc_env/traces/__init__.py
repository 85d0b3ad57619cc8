"""Reading tables with a column for each link: traces of SNRs, and gains of placements.

`delimited` reads text and `arrays` reads arrays. `tables` finds a table of links in either, and
`columns` names its links and units. `reading` checks such a table and says what was read. `loading`
then takes its rows for time slots, and `gains` for placements. `matrix` checks the values.
"""

from marc_env.traces.loading import load_trace, read_trace
from marc_env.traces.matrix import digest, matrix_place, to_linear

__all__ = ["digest", "load_trace", "matrix_place", "read_trace", "to_linear"]
