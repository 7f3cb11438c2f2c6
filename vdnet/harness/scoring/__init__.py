"""Detections against references: matching, metrics and statistics. No models and no files."""
