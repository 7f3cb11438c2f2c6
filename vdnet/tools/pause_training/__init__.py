"""Training, cross-validating and scoring the pause detector."""
