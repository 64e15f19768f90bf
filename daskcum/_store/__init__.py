"""The Zarr store: its format, and the reading and safe writing of it."""
