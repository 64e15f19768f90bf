"""Linear steps whose matrix the covariance determines, in each member and each replicate."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from daskcum._algebra.extraction import dense_matrix
from daskcum._algebra.polynomial import ByOrder
from daskcum._algebra.transform import transformed_layout
from daskcum._engine.recipe import Node
from daskcum._engine.values import after, apply
from daskcum._layout import Floats, Layout
from daskcum._planning.limits import check_memory
from daskcum._planning.sizes import default_layout
from daskcum._samples.source import Source, View
from daskcum._samples.summary import Summary
from daskcum._steps.standardize import (
    centred,
    centred_replicates,
    trusted_on_blocks,
    trusted_on_rows,
)
from daskcum._steps.step import Step
from daskcum._steps.transform import apply_matrix
from daskcum._sums.estimate import tensors_in
from daskcum._tensors.bundle import Bundle


class FittedStep(Step):
    """A step that centres the variables, then applies a matrix fitted to their covariance."""

    #: What messages call the step, and its matrix.
    action: ClassVar[str]
    label: ClassVar[str]

    @abstractmethod
    def variables_after(self, old: tuple[str, ...]) -> tuple[str, ...]: ...

    @abstractmethod
    def matrix_of_blocks(self, bundle: Bundle) -> Node:
        """Give the matrix of a centred result, or those of a stack's members."""

    @abstractmethod
    def matrix_of_rows(self, source: Source) -> tuple[Node, Node]:
        """Give the matrix of a centred source, and the relative error that it leaves."""

    @abstractmethod
    def matrices_of_replicates(self, covariances: Floats, summary: Summary) -> Floats: ...

    def applied(self, bundle: Bundle, matrix: Node) -> Bundle:
        return apply_matrix(bundle, matrix, self.variables_after(bundle.variables))

    def covariance_of_rows(self, source: Source, view: View) -> Node:
        n, copies = len(source.variables), source.replicates if view.replicated else 1
        remedy = "leave some variables out" + ", or the errors" * view.replicated
        check_memory(8 * n * n * (2 * copies + 4), self.label, remedy)
        return dense_matrix(tensors_in(source, view, default_layout(n, 2, copies), True)[2])

    def layout(self, bundle: Bundle) -> Layout:
        return transformed_layout(bundle.layout, len(self.variables_after(bundle.variables)))

    def on_blocks(self, bundle: Bundle) -> Bundle:
        bundle = centred(bundle, self.action)
        return self.applied(bundle, self.matrix_of_blocks(bundle))

    def on_replicates(self, bundle: Bundle) -> ByOrder:
        replicates = centred_replicates(bundle)
        covariances = trusted_on_blocks(bundle, dense_matrix(replicates.values[2]))
        matrices = apply(self.label, self.matrices_of_replicates, covariances, bundle.summary)
        return self.applied(replicates, matrices).values

    def on_rows(self, source: Source, order: int) -> Source:
        variables = self.variables_after(source.variables)
        if not source.scales_on_rows:
            return source.then_wait(self, variables=variables)
        source = source.centre()
        (matrix, loss), replicas = self.matrix_of_rows(source), source.replicas
        chosen = len(source.variables) + np.arange(len(variables))
        if replicas:
            covariances = self.covariance_of_rows(source, replicas)
            covariances = trusted_on_rows(source, replicas, covariances, order)
            first_pass = Node(source.view.projection.first)
            matrices = apply(self.label, self.matrices_of_replicates, covariances, first_pass)
            # The values' own matrix is the one that is refused, if there is none.
            replicas = replicas.then(apply(self.label, after, matrix, matrices), chosen)
        view = source.view.then(matrix, chosen)
        return replace(source, variables=variables, view=view, replicas=replicas, matrix_loss=loss)
