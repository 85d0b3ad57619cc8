"""Upper bounds from hindsight, for scenarios whose optimum is not known."""
