"""The affine terms of a model, laid along a scheme's stage table.

With E = M x and F = A x - f, a stage solves for its change from X_0, which takes one matrix product:

    (M + w_ii A) (X_i - X_0) = sum over j <= i of w_ij f  -  sum over j < i of w_ij A X_j  -  w_ii A X_0  +  ...
    -----------               ---------------------------    ----------------------------------------------
     `jacobian`                         `load`                        `couplings`, applied to the X_j
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, reduce

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.separated import Timeline
from hpcocp.physics.model import AffinePart
from hpcocp.physics.term import Affine, AffineTimeline, Inputs, Loads
from hpcocp.runtime.matrix import Combination, Linear, Matrix, apply, merged
from hpcocp.stepping.scheme import Evaluation, Scheme, course
from hpcocp.stepping.solvers.neighbours import anchors

Mass = Sequence[tuple[Array, Timeline[Matrix]]]  # M, as a sum: a factor for each step, times a matrix


def _by_matrix(couplings: Mapping[int, Combination]) -> Iterable[tuple[Linear, list[tuple[float, int]]]]:
    """Gives each matrix with its coefficients at the stages, so that a stage applies it once."""
    uses: dict[int, tuple[Linear, list[tuple[float, int]]]] = {}
    for j, combination in couplings.items():
        for coefficient, matrix in combination:
            uses.setdefault(id(matrix), (matrix, []))[1].append((coefficient, j))
    return uses.values()


def coupled(couplings: Mapping[int, Combination], solved: Sequence[Array]) -> Array:
    """Gives the right-hand side without the load: the sum of C_j X_j."""
    if len(couplings) == 1:
        ((j, combination),) = couplings.items()
        return apply(combination, solved[j])
    products = []
    for matrix, ((coefficient, j), *others) in _by_matrix(couplings):
        mixed = coefficient * solved[j]
        for coefficient, j in others:
            mixed += coefficient * solved[j]
        products.append(matrix @ mixed)
    return reduce(operator.iadd, products) if products else np.zeros_like(solved[0])


def add_coupled_transposed(couplings: Mapping[int, Combination], p: Array, bars: Sequence[Array]) -> None:
    """Adds C_j' p to bar_j, in the part of each bar that belongs to the state."""
    if len(couplings) == 1:
        ((j, combination),) = couplings.items()
        bars[j][: len(p)] += apply(combination, p, transposed=True)
        return
    for matrix, uses in _by_matrix(couplings):
        product = matrix.transposed(p)
        for coefficient, j in uses:
            bars[j][: len(p)] += coefficient * product


class _EvaluatedFluxes:
    """Holds one evaluation of F. `explicit` has its weights with the stage's X_i replaced by X_0."""

    def __init__(self, evaluation: Evaluation, index: int, terms: Sequence[AffineTimeline], steps: int) -> None:
        self.terms = terms
        self.total = np.sum([weights[:steps] for weights in evaluation.weights.values()], axis=0)
        self.explicit: dict[int, Array] = defaultdict(lambda: np.zeros(steps))
        for j, weights in evaluation.weights.items():
            self.explicit[0 if j == index else j] += weights[:steps]


class AffineStage:
    """Gives the matrices and loads of stage `index`, counted from 1, in every step.

    `fractions` is how much of the step it covers, and `reach` how much of their way the Dirichlet values have gone.
    That is all of it in a step at whose start they jump.
    """

    def __init__(
        self,
        index: int,
        scheme: Scheme,
        steps: int,
        mass: Mass,
        terms: Sequence[Affine],
        along: Callable[[Evaluation], Sequence[AffineTimeline]],
    ) -> None:
        stage = scheme.stages[index - 1]
        self.index = index
        self.count = len(scheme.stages)
        self._mass = mass
        self._fluxes = [_EvaluatedFluxes(evaluation, index, along(evaluation), steps) for evaluation in stage]
        self.implicit_dt = stage[-1].weights[index][:steps]
        self.fractions = np.sum([fluxes.total for fluxes in self._fluxes], axis=0) / scheme.weights[:steps]
        self.reach = np.where(np.isin(np.arange(steps), list(scheme.sudden)), 1.0, self.fractions)
        self.timelines: list[AffineTimeline] = [term for fluxes in self._fluxes for term in fluxes.terms]
        implicit = list(zip(terms, self._fluxes[-1].terms, strict=True))
        self._assembled = [timeline for term, timeline in implicit if term.assembled]
        self._low_rank = [timeline for term, timeline in implicit if not term.assembled]
        columns = [np.column_stack([factors, matrix.signature()]) for factors, matrix in mass]
        # Steps with equal rows share a factorisation.
        self.signatures = np.column_stack([self.implicit_dt, *columns, *(t.signature() for t in self._assembled)])

    @cached_property
    def anchors(self) -> Array:
        """Tells for each step which one's factorisation may serve it."""
        return anchors(self.signatures)

    @cached_property
    def distinct_anchors(self) -> int:
        return len(np.unique(self.anchors))

    def mass(self, m: int) -> Combination:
        return [term for factors, matrix in self._mass for term in matrix.terms(m, factors[m])]

    def assembled(self, m: int, scale: float) -> Combination:
        """Gives the assembled part of scale * A, where it acts on X_i."""
        return [term for timeline in self._assembled for term in timeline.matrix(m, scale)]

    def low_rank(self, m: int, scale: float) -> Combination:
        """Gives the part of scale * A that is of low rank, and is not assembled."""
        return [term for timeline in self._low_rank for term in timeline.matrix(m, scale)]

    def operator(self, m: int, scale: float = 1.0) -> Combination:
        return [*self.assembled(m, scale), *self.low_rank(m, scale)]

    def jacobian(self, m: int) -> Combination:
        return [*self.mass(m), *self.operator(m, self.implicit_dt[m])]

    def couplings(self, m: int) -> Mapping[int, Combination]:
        """Gives for each earlier X_j the matrix with which it enters the right-hand side."""
        by_stage: dict[int, list[tuple[float, Linear]]] = defaultdict(list)
        for fluxes in self._fluxes:
            for j, weights in fluxes.explicit.items():
                for term in fluxes.terms if weights[m] else ():
                    by_stage[j] += term.matrix(m, -weights[m])
        return by_stage if len(self._fluxes) == 1 else {j: merged(terms) for j, terms in by_stage.items()}

    def load(self, m: int) -> Loads:
        terms = [piece for fluxes in self._fluxes for term in fluxes.terms for piece in term.load(m, fluxes.total[m])]
        return terms if len(self._fluxes) == 1 else merged(terms)

    def right_side(self, m: int, solved: Sequence[Array]) -> Array:
        total = coupled(self.couplings(m), solved)
        for coefficient, piece in self.load(m):
            total += coefficient * piece
        return total

    def defect(self, m: int, solved: Sequence[Array]) -> Array:
        """Gives the right-hand side minus the left, at the stages X_0 to X_i."""
        total = self.right_side(m, solved)
        if jacobian := self.jacobian(m):
            total -= apply(jacobian, solved[self.index] - solved[0])
        return total

    def slope(self, m: int, solved: Sequence[Array]) -> Array:
        """Gives the `defect` of a derivative of the terms. It applies each matrix once, which costs digits."""
        couplings = dict(self.couplings(m))
        if jacobian := self.jacobian(m):
            couplings[0] = merged([*couplings.get(0, ()), *jacobian])
            couplings[self.index] = [(-scale, matrix) for scale, matrix in jacobian]
        total = coupled({j: [term for term in terms if term[0]] for j, terms in couplings.items()}, solved)
        for coefficient, piece in self.load(m):
            total += coefficient * piece
        return total


class AffineSteps:
    """Lays affine terms along the steps. `responses` tells by how much each field moves with the state."""

    def __init__(
        self, part: AffinePart, scheme: Scheme, steps: int, responses: Mapping[str, Array], parameters: Inputs
    ) -> None:
        in_steps = scheme.course_of_steps(steps, parameters)
        self.storage = [(term.field, term.matrix.along(in_steps)) for term in part.storage]
        mass = [(responses[field][:steps], matrix) for field, matrix in self.storage if field in responses]
        timelines: dict[tuple[int, int], list[AffineTimeline]] = {}

        def along(evaluation: Evaluation) -> list[AffineTimeline]:
            """The later stages of a Runge-Kutta method evaluate F at the times of the earlier ones again."""
            times = (id(evaluation.data_times), id(evaluation.coefficient_times))
            if times not in timelines:
                moments = scheme.course_of(evaluation, steps, parameters)
                timelines[times] = [term.along(moments) for term in part.fluxes]
            return timelines[times]

        indices = range(1, len(scheme.stages) + 1)
        self.stages = [AffineStage(index, scheme, steps, mass, part.fluxes, along) for index in indices]
        self.at_levels = course(scheme.boundary_times[: steps + 1], parameters, np.append(0, np.arange(steps)))
        self.boundary_values = part.boundary_values.along(self.at_levels)
        self.initial = {field: values.along(course(np.zeros(1), parameters)) for field, values in part.initial.items()}

    def add_stored(self, total: Array, m: int, gains: Mapping[str, Array], scale: float) -> None:
        """Takes from a right-hand side what E gains through the fields' explicit `gains`."""
        for field, matrix in self.storage:
            if field in gains:
                total += apply(matrix.terms(m, -scale), gains[field])

    def stored_transposed(self, m: int, adjoint: Array, fields: Sequence[str]) -> dict[str, Array]:
        """Applies the transpose of `add_stored`."""
        bars: dict[str, Array] = {}
        for field, matrix in self.storage:
            if field in fields:
                part = apply(matrix.terms(m, -1.0), adjoint, transposed=True)
                bars[field] = bars[field] + part if field in bars else part
        return bars
