"""Make many symmetric matrices nearly diagonal at once, by plane rotations."""

from __future__ import annotations

import math

from daskcum._kernels.jit import FLOAT, INT, compiled, inlined, reads, writes
from daskcum._layout import Floats, Ints


@inlined
def _turn(first: Floats, second: Floats, cos: float, sin: float) -> None:
    for k in range(len(first)):
        first[k], second[k] = cos * first[k] + sin * second[k], cos * second[k] - sin * first[k]


@compiled(writes(FLOAT, 2), reads(INT, 2), writes(FLOAT, 2), FLOAT, FLOAT, any_order=True)
def sweep(stack: Floats, rows: Ints, rotation: Floats, least_angle: float, noise: float) -> int:
    """Run one Jacobi sweep of joint diagonalisation, and count the rotations applied.

    Row ``rows[p, q]`` of `stack` has entry `p, q` of every matrix. A plane in which no angle
    gains more than `noise` is left as it is.
    """
    turned = 0
    for p in range(len(rows)):
        for q in range(p + 1, len(rows)):
            first, second, between = stack[rows[p, p]], stack[rows[q, q]], stack[rows[p, q]]
            on = off = 0.0
            for k in range(len(first)):
                gap, twice = first[k] - second[k], 2 * between[k]
                on += gap * gap - twice * twice
                off += 2 * gap * twice
            angle = math.atan2(off, on) / 4
            if abs(angle) <= least_angle or (abs(off) <= noise and on >= -noise):
                continue
            cos, sin, turned = math.cos(angle), math.sin(angle), turned + 1
            _turn(rotation[p], rotation[q], cos, sin)
            for other in range(len(rows)):
                if other != p and other != q:
                    _turn(stack[rows[p, other]], stack[rows[q, other]], cos, sin)
            for k in range(len(first)):
                moved = sin * (2 * cos * between[k] + sin * (second[k] - first[k]))
                between[k] += sin * (cos * (second[k] - first[k]) - 2 * sin * between[k])
                first[k], second[k] = first[k] + moved, second[k] - moved
    return turned
