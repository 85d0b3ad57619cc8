"""Studies of many agents: the benchmark and its report, the paper's figures, pictures."""
