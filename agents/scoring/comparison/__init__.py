"""Comparing evaluations with the baselines and the bound: shares, intervals and notes."""
