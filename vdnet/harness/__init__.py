"""The benchmark's harness: configs, patient-wise folds, fitting and searches."""
