"""Compute the cumulants of the 8 by 8 patches of a photograph, store them and read them back."""

import sys
import time

import dask.array as da
import numpy as np
from sklearn.datasets import load_sample_image

import daskcum as dc

store = sys.argv[1] if len(sys.argv) > 1 else "demo.zarr"

grey = da.from_array(load_sample_image("china.jpg").mean(axis=2), chunks=(60, -1))
patches = da.lib.stride_tricks.sliding_window_view(grey, (8, 8)).reshape(-1, 64)
print(f"Data: {len(patches):,} patches of a photograph, with each of 64 pixels as a variable.")

start = time.perf_counter()
dc.cumulants(patches, order=4).to_zarr(store, overwrite=True)
print(f"Wrote the cumulants of orders 1 to 4 to {store} in {time.perf_counter() - start:.1f} s.\n")

result = dc.open_zarr(store)
print(result)

rows, columns = np.indices((8, 8)).reshape(2, 64)
filters = {
    "mean brightness": np.ones(64),
    "left minus right": np.where(columns < 4, 1, -1),
    "top minus bottom": np.where(rows < 4, 1, -1),
    "chequerboard": (-1) ** (rows + columns),
}
shape = result.transform(list(filters.values())).standardize()
print("\nThe tensors give the shape of any filter's response, without the data:\n")
print(f"  {'filter':<18}{'skewness':>10}{'excess kurtosis':>18}")
for name, skewness, kurtosis in zip(filters, shape[3].diagonal(), shape[4].diagonal(), strict=True):
    print(f"  {name:<18}{skewness:>10.2f}{kurtosis:>18.2f}")
print(
    "\nBoth are 0 for Gaussian data. A kurtosis below 0 means two humps, such as bright sky and\n"
    "dark ground. One far above 0 means heavy tails: most patches are flat, and a few hold an edge."
)
