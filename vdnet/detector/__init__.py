"""Front end plus trained classifier: the detector, its file, and live rate feedback."""
