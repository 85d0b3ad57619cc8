"""Measuring one agent: evaluation, the yardstick, and the scorecard."""
