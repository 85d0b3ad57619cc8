"""Utilities for all of `agents`: seeds, atomic files, records, progress and processes."""
