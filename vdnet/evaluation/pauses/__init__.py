"""Scoring and cross-validating the pause detector."""
