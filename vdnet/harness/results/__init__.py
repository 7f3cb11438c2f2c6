"""From fitted folds to long-form tables, and to the summary of a run."""
