"""Choose the variables that keep the most of a cumulant tensor."""
