"""The paper's experiments: their numbers, and their figures redrawn."""
