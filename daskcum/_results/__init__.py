"""What users hold: `SymmetricTensor` and `TensorSet`."""
