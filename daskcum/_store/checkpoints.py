"""Save the nodes of reduction trees as a job goes, so that it can resume within a block.

A node is saved once its oldest unsaved work is older than the interval, or if it can replace
several saved nodes below it. The tree itself never changes, so neither do the bits. Each file names
the checksums of the pieces behind it, and is used only if the data still has them.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from dask.task_spec import Task, TaskRef
from dask.utils import parse_timedelta

from daskcum._config import setting
from daskcum._engine.recipe import Node, Recipe
from daskcum._engine.reduce import Reduce
from daskcum._hashing import digest
from daskcum._samples.first_pass import FirstPass
from daskcum._samples.passes import FirstPassRecipe
from daskcum._samples.totals import PieceTotals
from daskcum._store import partials
from daskcum._store.location import CHECKPOINTS, Location, is_unfinished
from daskcum._version import __version__


class _Kept(NamedTuple):
    value: Any
    proofs: tuple[str, ...]
    since: float  #: when the oldest work in it that is not saved began
    files: tuple[str, ...] = ()  #: that hold parts of it


class _Saver(NamedTuple):
    location: Location
    job: str
    interval: float

    def keep(self, file: str, found: _Kept) -> _Kept:
        if time.time() - found.since < self.interval and len(found.files) < 2:
            return found
        with contextlib.suppress(OSError):  # the job is worth more than its checkpoints
            self.location.write(file, partials.dumps([self.job, found.proofs, file], found.value))
            for old in found.files:
                self.location.delete(old)
            return found._replace(since=float("inf"), files=(file,))
        return found

    def leaf(self, file: str, proof: str, since: float, value: Any) -> _Kept:
        return self.keep(file, _Kept(value, (proof,), since))

    def join(self, file: str, add: Any, *parts: _Kept) -> _Kept:
        values, proofs, times, files = zip(*parts, strict=True)
        joint = tuple(dict.fromkeys(sum(proofs, ())))
        return self.keep(file, _Kept(add(*values), joint, min(times), sum(files, ())))

    def load(self, file: str) -> _Kept:
        if (found := partials.loads(self.location.read(file))) is None:
            raise OSError(f"the checkpoint {file} of {self.location} has just been damaged")
        return _Kept(found[1], tuple(found[0][1]), float("inf"), (file,))


def _value(kept: _Kept) -> Any:
    return kept.value


def _proof(source: int, number: int, totals: PieceTotals) -> str:
    return digest(source, number, totals.checksums)


def interval() -> float:
    given = setting("checkpoint-interval")
    with contextlib.suppress(KeyError, TypeError, ValueError, IndexError):
        if (seconds := float("inf") if given is None else float(parse_timedelta(given))) >= 0:
            return seconds
    raise ValueError(f"daskcum.checkpoint-interval must be a duration such as '2s', not {given!r}")


def saved_files(location: Location) -> set[str]:
    keys = location.keys(f"{CHECKPOINTS}/") if location.holds_any_key else ()
    return {key for key in keys if not is_unfinished(key)}


class Checkpoints:
    """Wraps the tasks of each `Reduce`, so that they save partial sums or load saved ones."""

    def __init__(self, location: Location, job: Any, recipes: Iterable[Recipe]) -> None:
        self._numbers = {recipe: number for number, recipe in enumerate(recipes)}
        self.firsts = [each for each in self._numbers if isinstance(each, FirstPassRecipe)]
        cuts = (first.loaded.cuts for first in self.firsts)
        self._saver = _Saver(
            location, digest(__version__, job, len(self._numbers), *cuts), interval()
        )
        self._whole: str | None = None  #: the proof of all the data and the steps, once it is known
        self.usable: set[str] = set()

    def check(self, passes: Sequence[FirstPass], fingerprint: str | None, resume: bool) -> bool:
        """Find the checkpoints that match the job and data. Tell whether all intact ones do."""
        location, same = self._saver.location, True
        known = {
            digest(source, number, checksums)
            for source, first_pass in enumerate(passes)
            for number, checksums in enumerate(first_pass.checksums)
        }
        self._whole = digest(fingerprint, sorted(known))
        known.add(self._whole)
        for file in saved_files(location) if resume else ():
            if (found := partials.loads(location.read(file))) and found[0][2] == file:
                (job, proofs, _), _ = found
                if job == self._saver.job and known.issuperset(proofs):
                    self.usable.add(file)
                else:
                    same = False
        return same

    @cached_property
    def _scans(self) -> dict[Any, Any]:
        return {task.key: task for first in self.firsts for task in first.scans.tasks(())}

    def _proof_for(self, leaf: Task) -> Any:
        """Give the checksum of the data behind a leaf, or a task for it, or None if unknown.

        Until the first pass has ended, only a sum over a single piece has one.
        """
        if self._whole is not None:
            return self._whole
        for source, first in enumerate(self.firsts):
            keys = list(leaf.dependencies)
            if {key[0] for key in keys} <= {first.loaded.name, first.scans.name}:
                number = keys[0][-1]
                return Task(None, _proof, source, number, TaskRef((first.scans.name, number)))
        return None

    def _file(self, recipe: Recipe, key: Any) -> str:
        label, place = key[0].partition("-")[0], key[1:]
        return f"{CHECKPOINTS}/{digest(self._saver.job, self._numbers[recipe], label, place)}"

    def __call__(self, node: Node) -> Iterable[Any]:
        recipe, index = node
        can_save = self.firsts and self._saver.location.holds_any_key and recipe in self._numbers
        if not (can_save and isinstance(recipe, Reduce)):
            return recipe.tasks(index)
        if recipe.accumulator.light or recipe.n_pieces(index) == 1:
            return recipe.tasks(index)
        partials = recipe.partials(index)
        proofs = {task.key: self._proof_for(task) for task in partials}
        if any(proof is None for proof in proofs.values()):
            return recipe.tasks(index)

        tasks = []
        for task in [*partials, *recipe.merges(index, partials)]:
            key, file = task.key, self._file(recipe, task.key)
            if file in self.usable:
                tasks.append(Task(key, self._saver.load, file))
            elif key in proofs:
                tasks.append(
                    Task(key, self._saver.leaf, file, proofs[key], Task(None, time.time), task)
                )
            else:
                tasks.append(Task(key, self._saver.join, file, task.func, *task.args))
        finish = recipe.finished(index, Task(None, _value, tasks[-1].ref()))

        # A later wave reads its pieces again, and has no scans of its own for their proofs.
        scans = {key for proof in proofs.values() for key in getattr(proof, "dependencies", ())}
        return [*(self._scans[key] for key in scans), *tasks, finish]


def remove(location: Location) -> None:
    if saved_files(location) or (location.folder and (location.folder / CHECKPOINTS).exists()):
        location.delete(CHECKPOINTS, tree=True)
