"""Load the libraries and the kernels once, in the process that the writers are forked from."""

import distributed  # noqa: F401
import numpy as np
import zarr

import daskcum as dc

_x = np.random.default_rng(0).random((50, 3))
for _options in ({"errors": True, "block_size": 2}, {"window": 9}):
    dc.cumulants(_x, **_options).to_zarr(zarr.storage.MemoryStore())
