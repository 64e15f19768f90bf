"""Nodes, recipes, graphs, waves and runners. It knows Dask, and no statistics."""
