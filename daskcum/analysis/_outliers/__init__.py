"""Find outlying rows, by their distances or by the cumulants."""
