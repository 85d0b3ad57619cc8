"""The long-run optimum with unlimited buffers, `solve_lambda`, and the paper's fixed schedule."""
