"""From rows to sums: the accumulators, and the estimates that they give."""
