"""Labelling breaths: the editor, the folder that it saves to, its server, and two annotators."""
