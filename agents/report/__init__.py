"""Results for reading: as tables in a terminal or a notebook, as files, and as a page."""
