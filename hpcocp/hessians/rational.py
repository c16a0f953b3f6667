"""The misfit's Hessian for controls that do not vary in time, from a few solves in place of all the steps.

Such a control drives a mode of the rate r along a profile p[m](r), whatever the scheme and the steps. At all levels m,
that is close to a sum of a few rational functions, those of Crank-Nicolson steps of chosen lengths 2 w:

    f_j(r) = 1 / (1 + w_j r)  *  the product over i < j of (1 - w_i r) / (1 + w_i r).

Each f_j of M^-1 A takes one solve. Unlike a reduced-order model, this keeps every mode of the mesh: those that ring,
and the many that a boundary sees.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from hpcocp.control.space import Derivative
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.functional.structure import linear_system_of, structure_of
from hpcocp.runtime.matrix import Matrix, apply
from hpcocp.runtime.solver import LinearSolver
from hpcocp.stepping.solvers.implicit import StageSystem


class RationalFit(NamedTuple):
    """The `lengths` w. Each piece of the objectives has a matrix Q, and sees sums y of the f_j as sign * y' Q y."""

    lengths: Sequence[float]
    pieces: Sequence[tuple[Matrix, Array, Array]]  # Q, the signs, and the shares as (sum, function)
    error: float  # relative to the profile, at the worst rate


class _Piece(NamedTuple):
    """A piece of the objectives sees two rates as rows' diag(signs) rows. An error in the rows has these `weights`."""

    matrix: Matrix
    signs: Array
    rows: Array
    weights: Array

    def shares(self, functions: Array) -> Array:
        shares, *_ = np.linalg.lstsq((functions * self.weights).T, (self.rows * self.weights).T, rcond=1e-9)
        return np.asarray(shares.T)

    def squared_errors(self, functions: Array) -> Array:
        return np.asarray(np.square((self.shares(functions) @ functions - self.rows) * self.weights).sum(axis=0))


def _growing(ladder: list[float], misfit: Callable[[Sequence[float]], float]) -> Iterator[list[float]]:
    """Yields more and more lengths. Each time it adds the best of the `ladder`, and moves others by a rung."""
    lengths: list[float] = []
    while True:
        lengths = min(([*lengths, new] for new in ladder), key=misfit)
        for old in sorted(set(lengths)):
            lengths.remove(old)
            rung = ladder.index(old)
            lengths = min(([*lengths, new] for new in ladder[max(rung - 1, 0) : rung + 2]), key=misfit)
        yield sorted(lengths)


class RationalHessian:
    """Makes fits, and multiplies by their Hessians. It keeps a factorisation for each length.

    A step of its own length costs `graded` times as much as one that shares its factorisation with the others.
    """

    def __init__(self, reduced: ReducedFunctional, graded: float = 2.5) -> None:
        self._team = reduced.team
        self._lifetime = reduced.team.lifetime
        self._controls = reduced.controls
        self._trackings = structure_of(reduced).trackings
        self._system = system = linear_system_of(reduced)
        self._initial = reduced.controls.blocks[0].table.type == "initial"
        self._mass = system.mass(0)
        self._parameter_loads = system.parameter_loads()
        # An initial state may ring, and then takes hundreds of products. A load takes some ten.
        self._solvers = system.new_solvers(200 if self._initial else 8, 1)
        self._solves = system.steps * len(system.stages)
        is_graded = 2 * len(np.unique(system.stages[-1].implicit_dt)) > system.steps
        self.sweep_in_solves = self._solves * (graded if is_graded else 1)
        self._factors: dict[float, LinearSolver] = {}

    def applies(self, largest_factor: float = 4e7) -> bool:
        """The rates must be real, and the controls of one kind. Without factors, a long step would be a dear one.

        Several must fit into memory, so `largest_factor` limits the entries of one on all ranks.
        """
        work = self._solvers.workload
        matrices = [matrix for _, matrix in (*self._mass, *self._system.operator(0))]
        symmetric = all(isinstance(matrix, Matrix) and matrix.symmetric for matrix in matrices)
        one_kind = all((block.table.type == "initial") == self._initial for block in self._controls.blocks)
        return symmetric and one_kind and work.direct and work.factor_entries * work.ranks <= largest_factor

    def _rates(self, slowest: float, count: int = 60, margin: float = 8) -> Array:
        """Gives rates up to the mesh's fastest, which is within `margin` of a ratio of diagonals."""
        mass, operator = (
            np.sum([scale * cast(Matrix, matrix).diagonal for scale, matrix in matrices], axis=0)
            for matrices in (self._mass, self._system.operator(0))
        )
        fastest = self._team.max(np.max(operator / np.where(mass > 0, mass, np.inf), initial=0))
        slowest = max(slowest, 0.01 / self._system.dt.sum())  # a slower mode stands still
        return np.geomspace(slowest, margin * max(fastest, slowest), count)

    def _functions(self, lengths: Sequence[float], rates: Array) -> Array:
        """Gives each f_j at the rates. An initial state is a level itself, so f = 1 then comes first."""
        resolvents = 1 / (1 + np.outer(sorted(lengths), rates))
        ones = np.ones((1, len(rates)))
        functions = resolvents * np.cumprod(np.vstack([ones, 2 * resolvents[:-1] - 1]), axis=0)
        return np.vstack([ones, functions]) if self._initial else functions

    def _pieces(self, rates: Array, gain: float, negligible: float) -> Iterator[_Piece]:
        system = self._system
        amplifications, gains = system.scalar_steps(rates)
        profiles = np.full((system.steps + 1, len(rates)), float(self._initial))
        for m, load in enumerate(system.dt * (not self._initial)):
            profiles[m + 1] = amplifications[m] * profiles[m] + gains[m] * load
        for matrix, diagonal, beside in (piece for objective in self._trackings for piece in objective.tridiagonal()):
            across = (profiles[:-1].T * beside) @ profiles[1:]
            gram = (profiles.T * diagonal) @ profiles + across + across.T
            values, vectors = self._team.broadcast(np.linalg.eigh(gram))
            rows = (vectors * np.sqrt(np.abs(values))).T
            if (squares := np.square(rows).sum(axis=0)).any():
                weights = (squares + squares.max() / gain) ** -0.5  # the second term stands for the cost
                kept = np.abs(rows * weights).max(axis=1) > negligible
                yield _Piece(matrix, np.sign(values[kept]), rows[kept], weights)

    def fitted(
        self, slowest: float, gain: float, tolerance: float, aim: float, rung: float = 8, most_solves: int = 24
    ) -> RationalFit | None:
        """Fits the profiles to the relative `tolerance`, or gives None if that takes half the solves of a sweep.

        It goes on towards the `aim` while it takes under a tenth of them. The mode of the rate `slowest` outweighs the
        cost by `gain`. The lengths differ by powers of `rung`.
        """
        rates = self._rates(slowest)
        pieces = list(self._pieces(rates, max(gain, 1), min(aim, tolerance) / 10))
        ladder = (rung ** -np.arange(0.25, np.log(rates[-1] / rates[0]) / np.log(rung)) / rates[0]).tolist()
        cheap = min((self._solves if self._initial else self.sweep_in_solves) / 10, most_solves)
        most_factors = replace(self._solvers.workload, matrices=len(ladder)).kept

        def squared_errors(lengths: Sequence[float]) -> Array:
            functions = self._functions(lengths, rates)
            return np.array([piece.squared_errors(functions) for piece in pieces])

        def misfit(lengths: Sequence[float]) -> float:
            return float(squared_errors(lengths).sum()) if len({*lengths, *self._factors}) <= most_factors else np.inf

        def first_close() -> tuple[list[float], float] | None:
            for lengths in _growing(ladder, misfit):
                if len(lengths) > min(self._solves / 2, most_solves):
                    break
                error = float(np.sqrt(squared_errors(lengths).max()))
                if error <= tolerance and (error <= aim or len(lengths) + 1 > cheap):
                    return lengths, error
            return None

        if not pieces or not (close := self._team.on_root(first_close)):
            return None
        lengths, error = close
        functions = self._functions(lengths, rates)
        shares = [(piece.matrix, piece.signs, self._team.broadcast(piece.shares(functions))) for piece in pieces]
        return RationalFit(lengths, shares, error)

    def _solve(self, length: float, load: Array) -> Array:
        """Solves with M + length A on the free nodes."""
        solvers = self._solvers
        if length not in self._factors:
            step = StageSystem(solvers, self._system.stages[-1], self._system.middle_step, dt=length)
            with self._team.lasting(self._lifetime):
                self._factors[length] = solvers.factor(step.assembled(), [], solvers.tolerance)
        return solvers.free(self._factors[length].solve(solvers.free(load)))

    def _states(self, lengths: Sequence[float], step: Array) -> Array:
        """Gives each f_j times the initial state, or times M^-1 B step."""
        values = self._controls.unpack(step)
        load = np.zeros(self._system.space.size)
        for action in self._system.actions:
            action.apply_B(load, 0, values[action.name][0], 1.0)
        for name, shape in self._parameter_loads.items():
            load += values[name][0] * shape
        states = []
        if self._initial:
            states.append(self._solvers.free(load))
            load = apply(self._mass, load)
        for length in lengths:
            states.append(self._solve(length, load))
            load = 2 * apply(self._mass, states[-1]) - load
        return np.array(states)

    def _gradient(self, lengths: Sequence[float], step: Array, by_states: Array) -> Array:
        """Applies the transpose of `_states`, and gives an L2 gradient."""
        by_load = np.zeros(by_states.shape[1])
        for length, by_state in zip(lengths[::-1], by_states[::-1], strict=False):
            by_load = self._solve(length, by_state + 2 * apply(self._mass, by_load)) - by_load
        if self._initial:
            by_load = self._solvers.free(by_states[0] + apply(self._mass, by_load))
        derivative = Derivative(self._controls, step)
        for action in self._system.actions:
            derivative.by_input[action.name][0] += action.apply_B_transposed(0, by_load)
        for name, shape in self._parameter_loads.items():
            derivative.by_input[name][0] += shape @ by_load
        return derivative.gradient()

    def product(self, fit: RationalFit, step: Array) -> Array:
        states = self._states(fit.lengths, step)
        by_states = np.zeros_like(states)
        for matrix, signs, shares in fit.pieces:
            by_states += (signs * shares.T) @ np.array([matrix @ state for state in shares @ states])
        return self._gradient(fit.lengths, step, by_states)
