"""Cut the work behind some nodes into waves that each fit a memory budget.

Each wave is one Dask graph. It reads the data again and makes again what is too
large to keep, so memory depends on the budget and not on the size of the tensor.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dask.utils import parse_bytes

from daskcum._config import setting
from daskcum._engine.recipe import Keep, Node


@dataclass
class Wave:
    nodes: dict[Node, None] = field(default_factory=dict)  #: all that it makes
    reads: set[Node] = field(default_factory=set)  #: what earlier waves made for it
    targets: list[Node] = field(default_factory=list)  #: what it hands to the caller
    keeps: list[Node] = field(default_factory=list)  #: what it makes for later waves
    frees: list[Node] = field(default_factory=list)  #: what no later wave reads
    nbytes: int = 0


def _behind(
    goal: Node, inputs: Mapping[Node, list[Node]], wave: Wave
) -> tuple[dict[Node, None], set[Node]]:
    """Find the further nodes that `wave` must compute for `goal`, and the kept ones it reads."""
    new: dict[Node, None] = {}
    reads, stack = set(), [goal]
    while stack:
        node = stack.pop()
        if node in wave.nodes or node in new:
            continue
        if node is not goal and node.recipe.keep:
            reads.add(node)
        else:
            new[node] = None
            stack += inputs[node]
    return new, reads


def plan_waves(
    targets: Sequence[Node], inputs: Mapping[Node, list[Node]], budget: float, threads: int
) -> list[Wave]:
    """Group the nodes of `inputs`, in their order, so that each wave is within `budget`."""
    wanted = set(targets)
    waves = [Wave()]
    for goal in inputs:
        if not goal.recipe.keep and goal not in wanted:
            continue
        while True:
            wave = waves[-1]
            new, reads = _behind(goal, inputs, wave)
            nbytes = sum(node.recipe.footprint(node.at, threads) for node in new)
            if not wave.nbytes or wave.nbytes + nbytes <= budget:
                break
            waves.append(Wave())
        wave.nodes.update(new)
        wave.reads |= reads
        wave.nbytes += nbytes
        if goal in wanted:
            wave.targets.append(goal)

    needed: set[Node] = set()
    for wave in reversed(waves):
        wave.keeps = [n for n in wave.nodes if n in needed or n.recipe.keep is Keep.ALWAYS]
        wave.frees = [n for n in wave.reads - needed if n.recipe.keep is not Keep.ALWAYS]
        needed |= wave.reads
    return waves


#: The share of a worker's memory that a wave may take.
MEMORY_SHARE = 0.2


def wave_budget(threads: int, memory: float | None) -> float:
    """Give the bytes of blocks that one process may hold in a wave."""
    budget = threads * parse_bytes(setting("wave-size"))
    return float(min(budget, MEMORY_SHARE * memory) if memory else budget)
