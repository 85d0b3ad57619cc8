"""Scoring agents: one call, a benchmark of scenarios × agents × seeds, or a sweep."""
