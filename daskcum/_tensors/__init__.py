"""What a result holds: its tensors, their kind, and their rounding."""
