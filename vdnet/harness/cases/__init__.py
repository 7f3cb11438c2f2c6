"""Cases prepared once for all folds, and the checks that they get before they are scored."""
