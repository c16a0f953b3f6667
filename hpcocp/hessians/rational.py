"""The misfit's Hessian for controls that do not vary in time, from a few solves in place of all the steps.

Such a control drives a mode of the rate r along a profile p[m](r), whatever the scheme and the steps. At all levels m,
that is close to a sum of a few rational functions, those of Crank-Nicolson steps of chosen lengths 2 w:

    f_j(r) = 1 / (1 + w_j r)  *  the product over i < j of (1 - w_i r) / (1 + w_i r).

Each f_j of M^-1 A takes one solve. Unlike a reduced-order model, this keeps every mode of the mesh: those that ring,
and the many that a boundary sees. Loads and initial states are two kinds of control: each has its own profiles and its
own solves, with the same factorisations.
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
    rows: Array  # as (kind, sum, rate)
    weights: Array  # as (kind, rate)

    def shares(self, functions: Sequence[Array]) -> list[Array]:
        """Fits the rows of each kind by its `functions`."""
        return [
            np.linalg.lstsq((own * weights).T, (rows * weights).T, rcond=1e-9)[0].T
            for own, rows, weights in zip(functions, self.rows, self.weights, strict=True)
        ]

    def squared_errors(self, functions: Sequence[Array]) -> Array:
        fitted = np.array([shares @ own for shares, own in zip(self.shares(functions), functions, strict=True)])
        return np.asarray(np.square(fitted - self.rows).sum(axis=1) * self.weights**2)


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
        self._is_initial = {block.name: block.table.type == "initial" for block in reduced.controls.blocks}
        self.kinds = sorted(set(self._is_initial.values()))  # whether each is that of the initial states
        self._initial = any(self.kinds)
        self._mass = system.mass(0)
        self._parameter_loads = system.parameter_loads()
        # An initial state may ring, and then takes hundreds of products. A load takes some ten.
        self._solvers = system.new_solvers(200 if self._initial else 8, 1)
        self._solves = system.steps * len(system.stages)
        is_graded = 2 * len(np.unique(system.stages[-1].implicit_dt)) > system.steps
        self.sweep_in_solves = self._solves * (graded if is_graded else 1)
        self._factors: dict[float, LinearSolver] = {}

    def applies(self, largest_factor: float = 4e7) -> bool:
        """The rates must be real. Without factors, a long step would be a dear one.

        Several must fit into memory, so `largest_factor` limits the entries of one on all ranks.
        """
        work = self._solvers.workload
        matrices = [matrix for _, matrix in (*self._mass, *self._system.operator(0))]
        symmetric = all(isinstance(matrix, Matrix) and matrix.symmetric for matrix in matrices)
        return symmetric and work.direct and work.factor_entries * work.ranks <= largest_factor

    def _rates(self, slowest: float, count: int = 60, margin: float = 8) -> Array:
        """Gives rates up to the mesh's fastest, which is within `margin` of a ratio of diagonals."""
        mass, operator = (
            np.sum([scale * cast(Matrix, matrix).diagonal for scale, matrix in matrices], axis=0)
            for matrices in (self._mass, self._system.operator(0))
        )
        fastest = self._team.max(np.max(operator / np.where(mass > 0, mass, np.inf), initial=0))
        slowest = max(slowest, 0.01 / self._system.dt.sum())  # a slower mode stands still
        return np.geomspace(slowest, margin * max(fastest, slowest), count)

    def _ladder(self, rates: Array, rung: float = 8) -> tuple[list[float], int]:
        """Gives the lengths to choose from, which differ by powers of `rung`, and how many may be factored."""
        ladder = rung ** -np.arange(0.25, np.log(rates[-1] / rates[0]) / np.log(rung)) / rates[0]
        return ladder.tolist(), min(len(ladder), replace(self._solvers.workload, matrices=len(ladder)).kept)

    def memory(self) -> float:
        """Gives the bytes on this rank of the most factorisations that its fits can take."""
        if not self.applies():
            return 0.0
        _, most_factors = self._ladder(self._rates(slowest=0))
        return replace(self._solvers.workload, matrices=most_factors).memory(symmetric=True)

    def _functions(self, lengths: Sequence[float], rates: Array) -> list[Array]:
        """Gives each f_j at the rates, for each kind. An initial state is a level itself, so f = 1 then comes first."""
        resolvents = 1 / (1 + np.outer(sorted(lengths), rates))
        ones = np.ones((1, len(rates)))
        functions = resolvents * np.cumprod(np.vstack([ones, 2 * resolvents[:-1] - 1]), axis=0)
        return [np.vstack([ones, functions]) if initial else functions for initial in self.kinds]

    def _profiles(self, rates: Array, initial: bool) -> Array:
        system = self._system
        amplifications, gains = system.scalar_steps(rates)
        profiles = np.full((system.steps + 1, len(rates)), float(initial))
        for m, load in enumerate(system.dt * (not initial)):
            profiles[m + 1] = amplifications[m] * profiles[m] + gains[m] * load
        return profiles

    def _pieces(self, rates: Array, gain: float, negligible: float) -> Iterator[_Piece]:
        by_kind = [self._profiles(rates, initial) for initial in self.kinds]
        units = np.repeat([np.abs(each).max() for each in by_kind], len(rates))  # or one kind would be round-off
        profiles = np.hstack(by_kind) / units
        for matrix, diagonal, beside in (piece for objective in self._trackings for piece in objective.tridiagonal()):
            across = (profiles[:-1].T * beside) @ profiles[1:]
            gram = (profiles.T * diagonal) @ profiles + across + across.T
            values, vectors = self._team.broadcast(np.linalg.eigh(gram))
            rows = np.array(np.hsplit((vectors * np.sqrt(np.abs(values))).T * units, len(by_kind)))
            if (squares := np.square(rows).sum(axis=1)).any():
                unit_squares = units.reshape(squares.shape) ** 2
                cost = (squares / unit_squares).max() * unit_squares / gain  # as the slowest mode weighs it
                weights = (squares + cost) ** -0.5
                kept = np.abs(rows * weights[:, None]).max(axis=(0, 2)) > negligible
                yield _Piece(matrix, np.sign(values[kept]), rows[:, kept], weights)

    def fitted(
        self, slowest: float, gain: float, tolerance: float, aim: float, most_solves: int = 24
    ) -> RationalFit | None:
        """Fits the profiles to the relative `tolerance`, or gives None if that takes half the solves of a sweep.

        It goes on towards the `aim` while it takes under a tenth of them. The mode of the rate `slowest` outweighs the
        cost by `gain`.
        """
        rates = self._rates(slowest)
        pieces = list(self._pieces(rates, max(gain, 1), min(aim, tolerance) / 10))
        ladder, most_factors = self._ladder(rates)
        cheap = min((self._solves if self._initial else self.sweep_in_solves) / 10, most_solves)

        def squared_errors(lengths: Sequence[float]) -> Array:
            functions = self._functions(lengths, rates)
            return np.array([piece.squared_errors(functions) for piece in pieces])

        def misfit(lengths: Sequence[float]) -> float:
            return float(squared_errors(lengths).sum()) if len({*lengths, *self._factors}) <= most_factors else np.inf

        def first_close() -> tuple[list[float], float] | None:
            for lengths in _growing(ladder, misfit):
                if len(lengths) > min(self._solves / 2 / len(self.kinds), most_solves):
                    break
                error = float(np.sqrt(squared_errors(lengths).max()))
                if error <= tolerance and (error <= aim or len(lengths) + 1 > cheap):
                    return lengths, error
            return None

        if not pieces or not (close := self._team.on_root(first_close)):
            return None
        lengths, error = close
        functions = self._functions(lengths, rates)
        shares = [(each.matrix, each.signs, self._team.broadcast(np.hstack(each.shares(functions)))) for each in pieces]
        return RationalFit(lengths, shares, error)

    def _solve(self, length: float, load: Array) -> Array:
        """Solves with M + length A on the free nodes."""
        solvers = self._solvers
        if length not in self._factors:
            step = StageSystem(solvers, self._system.stages[-1], self._system.middle_step, dt=length)
            with self._team.lasting(self._lifetime):
                self._factors[length] = solvers.factor(step.assembled(), [], solvers.tolerance)
        return solvers.free(self._factors[length].solve(solvers.free(load)))

    def _states(self, lengths: Sequence[float], step: Array, initial: bool) -> list[Array]:
        """Gives each f_j times the initial state, or times M^-1 B step."""
        values = self._controls.unpack(step)
        load = np.zeros(self._system.space.size)
        for action in self._system.actions:
            if self._is_initial[action.name] == initial:
                action.apply_B(load, 0, values[action.name][0], 1.0)
        for name, shape in self._parameter_loads.items():
            if not initial:
                load += values[name][0] * shape
        states = []
        if initial:
            states.append(self._solvers.free(load))
            load = apply(self._mass, load)
        for length in lengths:
            states.append(self._solve(length, load))
            load = 2 * apply(self._mass, states[-1]) - load
        return states

    def _add_transposed(
        self, derivative: Derivative, lengths: Sequence[float], by_states: Array, initial: bool
    ) -> None:
        """Applies the transpose of `_states`."""
        by_load = np.zeros(by_states.shape[1])
        for length, by_state in zip(lengths[::-1], by_states[::-1], strict=False):
            by_load = self._solve(length, by_state + 2 * apply(self._mass, by_load)) - by_load
        if initial:
            by_load = self._solvers.free(by_states[0] + apply(self._mass, by_load))
        for action in self._system.actions:
            if self._is_initial[action.name] == initial:
                derivative.by_input[action.name][0] += action.apply_B_transposed(0, by_load)
        for name, shape in self._parameter_loads.items():
            if not initial:
                derivative.by_input[name][0] += shape @ by_load

    def product(self, fit: RationalFit, step: Array) -> Array:
        states = np.array([state for initial in self.kinds for state in self._states(fit.lengths, step, initial)])
        by_states = np.zeros_like(states)
        for matrix, signs, shares in fit.pieces:
            by_states += (signs * shares.T) @ np.array([matrix @ state for state in shares @ states])
        derivative = Derivative(self._controls, step)
        firsts = [len(fit.lengths)] * (len(self.kinds) - 1)  # the loads' states come first
        for initial, own in zip(self.kinds, np.split(by_states, firsts), strict=True):
            self._add_transposed(derivative, fit.lengths, own, initial)
        return derivative.gradient()
