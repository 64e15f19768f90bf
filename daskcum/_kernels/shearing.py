"""Add multiples of some variables to the others, in tensors whose blocks have lanes."""

from __future__ import annotations

from daskcum._kernels.jit import FLOAT, INT, compiled, reads, writes
from daskcum._layout import Floats, Ints

#: So many lanes of every entry stay in the cache through all the updates.
_LANES = 256


@compiled(writes(FLOAT, 2), reads(INT, 2), reads(FLOAT, 2))
def update_in_turn(tensor: Floats, updates: Ints, factors: Floats) -> None:
    """For each update `(a, b, k)`, add ``factors[k] * tensor[b]`` to ``tensor[a]`` in each lane."""
    for start in range(0, tensor.shape[1], _LANES):
        lanes = slice(start, start + _LANES)
        for step in range(len(updates)):
            target, source = tensor[updates[step, 0], lanes], tensor[updates[step, 1], lanes]
            factor = factors[updates[step, 2], lanes]
            for lane in range(len(target)):
                target[lane] += factor[lane] * source[lane]
