"""Turn whatever holds the user's data into a lazy samples-by-variables matrix."""
