"""A result for each group, cell or window: recipes whose values are batches of members."""
