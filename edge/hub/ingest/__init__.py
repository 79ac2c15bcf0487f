"""Taking in what the boxes send."""
