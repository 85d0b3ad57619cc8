"""A training run: its settings, its model, its curves, and its folder."""
