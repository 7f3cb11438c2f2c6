"""What a classifier can ask to see of each candidate."""
