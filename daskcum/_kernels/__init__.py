"""Arithmetic on blocks: NumPy arrays in, NumPy arrays out. No Dask, no files."""
