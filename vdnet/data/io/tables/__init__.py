"""Delimited text as people save it: its header, its cells, whole files and live streams."""
