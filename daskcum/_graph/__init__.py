"""The Dask layers: recipes for blocks, and the running of them in waves."""
