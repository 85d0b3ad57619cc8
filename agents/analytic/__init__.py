"""Policies that need no training: thin layers over `marc_env.theory`."""
