"""Labelling breaths: the editor, its server, the label folder, and comparing annotators."""
