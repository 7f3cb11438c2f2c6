"""Classifiers of candidates, rule-based detectors, and the registry that names them."""
