"""Recipes from tensors to tensors. They know nothing of samples."""
