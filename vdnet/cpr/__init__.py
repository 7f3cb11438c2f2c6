"""Compressions, their pauses, and the figures that describe a resuscitation."""
