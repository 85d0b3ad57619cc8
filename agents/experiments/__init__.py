"""Scoring agents: evaluation, the benchmark, the paper's figures and reports."""
