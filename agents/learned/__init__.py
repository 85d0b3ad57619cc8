"""Stable-Baselines3 learners: their environment, networks, settings and run folders."""
