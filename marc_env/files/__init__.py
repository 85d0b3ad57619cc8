"""Readers for users' files: traces and scenarios, however they were saved."""
