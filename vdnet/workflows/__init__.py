"""Whole jobs, from what the user names to what is written: the Python side of each command."""
