"""The user's problem, with the Hessians that are too large to assemble from their products."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...linalg.matrix import Product
from ...problem.base import Problem, View
from ..evaluation.evaluator import Evaluator


class WithProducts(View):
    """Adds the products of the evaluator's functions to the `inner` problem's Hessian."""

    def __init__(self, inner: Problem, evaluator: Evaluator) -> None:
        super().__init__(inner)
        self._evaluator, self.has_products = evaluator, True
        self._places = {f: place for f, place in evaluator.places.items() if f.operator}
        lacks = np.append(self.lacks_objective_hessian, self.lacks_row_hessians)
        for place in self._places.values():
            lacks[place] = False
        self.lacks_objective_hessian, self.lacks_row_hessians = bool(lacks[0]), lacks[1:]

    def product(self, x: Array, y: Array, weight: float) -> Product | None:
        weights, stay = np.append(weight, y), self._evaluator.keeping_at(x)
        found = (
            function.product(x, weights[place], self._evaluator.visit)
            for function, place in self._places.items()
            if np.count_nonzero(weights[place])
        )
        if not (terms := [term for term in found if term is not None]):
            return None

        def total(vector: Array) -> Array:
            stay()
            return sum((term(vector) for term in terms[1:]), terms[0](vector))

        return total
