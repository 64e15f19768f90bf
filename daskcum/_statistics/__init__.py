"""Recipes from samples: passes, moments, kinds of result, errors, merging and windows."""
