"""The stress test: perturbations, the sweep over their severities, its tables and its page."""
