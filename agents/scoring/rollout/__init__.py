"""Rolling an agent out on the evaluation episodes, and summing its metrics and its regret."""
