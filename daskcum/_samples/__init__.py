"""The rows of the data: the lazy matrix, its pieces, its first pass and its groupings."""
