"""The run folder, and the folds that a later run reuses from it."""
