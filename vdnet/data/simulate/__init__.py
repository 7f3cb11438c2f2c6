"""Simulated resuscitations with known breaths and compressions."""
