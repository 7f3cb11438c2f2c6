"""The code and the files that a fold used, which decide whether it can be reused."""
