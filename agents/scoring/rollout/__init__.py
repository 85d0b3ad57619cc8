"""Playing an agent on the scored episodes, and summing its metrics and its regret."""
