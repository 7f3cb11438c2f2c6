"""Scoring detectors, and the harness that compares them."""
