"""Compute nodes wave by wave, and hand each result over as it is ready."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from daskcum._engine.cluster import ClusterRunner, DataLostError
from daskcum._engine.dask_internals import annotations_of, fetching_tasks, name_of
from daskcum._engine.fusing import fused
from daskcum._engine.graphs import renamed
from daskcum._engine.pacing import pace
from daskcum._engine.progress import Progress, Report
from daskcum._engine.recipe import Key, Node, walk
from daskcum._engine.runners import LocalRunner, choose_runner
from daskcum._engine.sharing import must_stay
from daskcum._engine.values import Known
from daskcum._engine.waves import Wave, plan_waves
from daskcum._hashing import unique_name
from daskcum._tuning import tuning

_ATTEMPTS = 3
_SLIGHT_BYTES, _SLIGHT_SECONDS = 2**23, 0.02


class Session:
    """Several requests that share the first pass over the samples."""

    def __init__(self, local: bool = False, only_request: bool = False) -> None:
        self._local, self._only_request = local, only_request
        self._held: dict[Node, dict[Key, Any]] = {}
        self._runner: LocalRunner | ClusterRunner | None = None
        self._remote = False
        #: Gives the tasks to run for a node.
        self.tasks_of: Callable[[Node], Iterable[Any]] = lambda node: node.recipe.tasks(node.at)

    def runner(self, nodes: Collection[Node]) -> LocalRunner | ClusterRunner:
        """Choose the runner: local until the first `remote` node, then the cluster, if any."""
        remote = self._remote or (not self._local and any(node.recipe.remote for node in nodes))
        if self._runner is None or remote != self._remote:
            self._runner, self._remote = choose_runner(remote), remote
            if isinstance(self._runner, ClusterRunner) and any(
                map(must_stay, _foreign(nodes, False))
            ):
                self._runner = choose_runner(remote=False)
            self._runner.wait_for_workers()
        return self._runner

    def value(self, node: Node, label: str | None = None) -> Any:
        return dict(self.results([node], label))[node]

    def results(self, targets: Sequence[Node], label: str | None) -> Iterator[tuple[Node, Any]]:
        """Give each target with its value, in an order that depends only on `targets`."""
        pending = dict.fromkeys(targets)
        for node in list(pending):
            if isinstance(node.recipe, Known):
                del pending[node]
                yield node, node.recipe.values[node.at]
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                for node, value in self._compute(list(pending), label) if pending else ():
                    del pending[node]
                    yield node, value
                return
            except DataLostError:
                if attempt == _ATTEMPTS:
                    raise
                self._held, self._runner = {}, None

    def _compute(self, targets: list[Node], label: str | None) -> Iterator[tuple[Node, Any]]:
        inputs = walk(targets, self._held)
        if not self._held and is_slight(inputs, self._only_request):
            found = evaluate(inputs)
            yield from ((node, found[node.key]) for node in targets)
            return
        runner = self.runner(inputs)
        for node in targets:
            if node in self._held:
                yield node, runner.fetch([self._held[node][node.key]])[0]
        if not inputs:
            return
        workers, threads, budget, _ = runner.machine()
        waves = plan_waves(targets, inputs, workers * budget, workers * threads)

        progress = Progress(label)
        shares = [1.0] * len(waves)
        if progress.shown:
            shares = [1e-9 + sum(n.recipe.seconds(n.at) for n in wave.nodes) for wave in waves]
        done, total = 0.0, sum(shares)
        try:
            for wave, share in zip(waves, shares, strict=True):

                def report(fraction: float, done: float = done, share: float = share) -> None:
                    progress.show((done + fraction * share) / total)

                values = self._run(runner, wave, report if progress.shown else None)
                report(1.0)
                done += share
                yield from zip(wave.targets, values, strict=True)
                del values
        finally:
            progress.close()

    def _run(
        self, runner: LocalRunner | ClusterRunner, wave: Wave, report: Report | None
    ) -> list[Any]:
        graph: dict[Key, Any] = {}
        for each in _foreign(wave.nodes, True):
            graph.update(each)
        for each in _foreign(wave.nodes, False) if isinstance(runner, LocalRunner) else ():
            graph.update(fetching_tasks(each))
        notes = {
            k: v for each in _foreign(wave.nodes, False) for k, v in annotations_of(each).items()
        }
        own: list[Key] = []
        for node in wave.nodes:
            tasks = {task.key: task for task in self.tasks_of(node)}
            graph.update(tasks)
            own += tasks
            if node.recipe.annotations:
                notes.update(dict.fromkeys(map(name_of, tasks), node.recipe.annotations))
        for node in wave.reads:
            graph.update(self._held[node])

        outputs = dict.fromkeys(wave.targets + wave.keeps)
        keys = [key for node in outputs for key in node.recipe.keys(node.at)]
        pace(graph, keys, wave.nodes, runner.machine())
        groups = [group for node in wave.nodes for group in node.recipe.best_together(node.at)]
        if groups and not notes:  # annotations go by the names of the tasks
            foreign, graph = graph.keys() - own, fused(graph, groups, keys)
            own = [key for key in graph if key not in foreign]
        asked = keys
        if isinstance(runner, ClusterRunner):
            # The cluster may hold these keys from persist(), whose tasks Dask has fused otherwise,
            # or from an earlier wave, whose tasks waited for others.
            graph, asked = renamed(graph, own, unique_name(""), keys)
        results = dict(zip(keys, runner.run(graph, asked, report, notes), strict=True))
        for node in wave.keeps:
            self._held[node] = {key: results[key] for key in node.recipe.keys(node.at)}
        for node in wave.frees:
            del self._held[node]
        return runner.fetch([results[node.key] for node in wave.targets])


def _foreign(nodes: Iterable[Node], optimized: bool) -> Iterable[Mapping[Key, Any]]:
    graphs = (recipe.foreign_graph(optimized) for recipe in dict.fromkeys(n.recipe for n in nodes))
    return {id(each): each for each in graphs}.values()


def results(targets: Sequence[Node], label: str | None) -> Iterator[tuple[Node, Any]]:
    """Give the values of one request, which no other follows."""
    return Session(only_request=True).results(targets, label)


def is_slight(nodes: Iterable[Node], may_read: bool) -> bool:
    """Check whether work on in-memory values takes less time than a scheduler's overhead.

    With `may_read`, samples in memory count as such values.
    """
    nbytes, seconds, most_seconds = 0, 0.0, _SLIGHT_SECONDS
    for recipe, index in nodes:
        nbytes += recipe.footprint(index, 1)
        seconds += recipe.seconds(index)
        if may_read and recipe.tasks_at_hand:
            most_seconds = tuning.slight_reading_seconds
        elif recipe.remote or recipe.foreign_graph(optimized=False):
            return False
        if nbytes > _SLIGHT_BYTES or seconds > most_seconds:
            return False
    return True


def evaluate(nodes: Iterable[Node]) -> dict[Key, Any]:
    """Run the tasks of nodes in this thread, with no scheduler. Inputs must be listed first."""
    values: dict[Key, Any] = {}
    for recipe, index in nodes:
        for key, task in (recipe.tasks_at_hand or {}).items():
            values[key] = task(values)
        for task in recipe.tasks(index):
            values[task.key] = task(values)
    return values
