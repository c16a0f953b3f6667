"""A reduced-order model for controls that vary in space: the slow modes of a linear system.

In the modes, M y' + A y = B u falls apart into y_j' + rate_j y_j = (inputs u)_j, which the scheme steps as

    y_j[m+1] = amplification_j[m] y_j[m] + gain_j[m] c_j[m+1],        c[m+1] = dt inputs u[m].
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional
from hpcocp.functional.structure import linear_system_of, structure_of
from hpcocp.hessians.basis import Resolvent, fewer_steps, projected
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.runtime.matrix import apply
from hpcocp.stepping.linear import NOT_FIRST_ORDER, SolveAll

BLOCK = 12  # random loads: a Krylov space finds no more modes of one rate than it has, and symmetric bodies have many
_WORST_CONDITION = 1e9  # of the eigenvectors, which a flow makes skew: that leaves seven digits
_COLUMNS_AT_ONCE = 4096
_ROUND_OFF = 1e-15  # of the largest eigenvalue


class Modes:
    """The system projected on a block Krylov space of random control loads, and made diagonal there.

    `inputs` has a matrix for each control, from a row of its values to the modes. Coefficients c are arrays of
    (level, mode), where level 0 takes the initial controls and level m + 1 the loads of step m.
    """

    def __init__(self, reduced: ReducedFunctional, long_steps: int = 2) -> None:
        self._controls = reduced.controls
        self._team = reduced.team
        self.system = system = linear_system_of(reduced)
        self.objectives = structure_of(reduced).trackings
        self.steady = not any(block.table.in_time for block in reduced.controls.blocks)
        # Long steps find the slow modes soonest. Controls in time need faster ones too.
        in_time = min(system.implicit_share * fewer_steps(system.steps), system.steps)
        self._resolvent = Resolvent(system, long_steps if self.steady else in_time)
        self._parameter_loads = system.parameter_loads()
        self._costs = {block.name: self._team.max(block.cost.max(initial=0)) for block in reduced.controls.blocks}
        self.size = 0
        self.complete = False  # whether the space holds all that the controls can reach
        self.inputs: dict[str, Array] = {}

    @staticmethod
    def obstacle(reduced: ReducedFunctional, fewest_steps: int = 8) -> str | None:
        """Tells why they do not apply. Below `fewest_steps`, their solves outweigh the sweeps that they save."""
        structure = structure_of(reduced)
        if reduced.nonlinearity or not (system := structure.linear_system):
            return reduced.nonlinearity or NOT_FIRST_ORDER
        if system.steps < fewest_steps:
            return f"with fewer than {fewest_steps} steps it saves nothing"
        if not (system.constant and all(action.shape.constant for action in system.actions)):
            return "a coefficient, shape or flow varies in time"
        if not all(goal.separates and not goal.parameters for goal in structure.trackings):
            return "a weight does not split into f(t) g(x), or a target holds a control"
        loading = {action.name for action in system.actions} | system.parameter_loads().keys()
        if others := [block.name for block in reduced.controls.blocks if block.name not in loading]:
            return f"the control {others[0]} does not act as a load of constant shape"
        return None

    def _random_loads(self, count: int, others: float = 1e-3) -> Array:
        """Draws loads of each control in turn, so that none is drowned. The `others` have only that share."""
        random = np.random.default_rng(self._team.rank)
        blocks = self._controls.blocks
        loads = np.zeros((count, self.system.space.size))
        for index, load in enumerate(loads):
            leading = blocks[index % len(blocks)]
            shared = np.array([self._team.broadcast(random.normal())])
            values = {}
            for block in blocks:
                drawn = random.normal(size=block.shape[1]) if block.vertices else shared
                values[block.name] = drawn * (1 if block is leading else others) * self._costs[block.name] ** -0.5
            self._add_load(load, values)
        return loads

    def _add_load(self, load: Array, values: Mapping[str, Array]) -> None:
        for action in self.system.actions:
            action.apply_B(load, 0, values[action.name], 1.0)
        for name, shape in self._parameter_loads.items():
            load += values[name] * shape

    def _felt(self, solve: SolveAll, states: Array) -> Array:
        """Takes a step of the power method from the `states` S B u, towards the controls that the objectives feel most.

        With the resolvent S and the objectives' mean weight Q, it gives S B cost^-1 B' S Q S B u. For an objective on a
        boundary, those are loads near that boundary.
        """
        weights = [(diagonal.sum(), piece) for goal in self.objectives for piece, diagonal, _ in goal.tridiagonal()]
        blocks = {block.name: block for block in self._controls.blocks}
        loads = np.zeros_like(states)
        for load, adjoint in zip(loads, solve([apply(weights, state) for state in states]), strict=True):
            values = {}
            for name, pull in self._transposed_inputs(adjoint):
                block = blocks[name]
                values[name] = (pull if block.vertices else self._team.sum(pull)) / block.space_weights
                values[name] /= self._costs[name]
            self._add_load(load, values)
        return np.array(solve(list(loads))) if self._team.any(loads) else states

    def _transposed_inputs(self, vector: Array) -> Iterator[tuple[str, Array]]:
        """Gives this rank's part of B' vector, for each control. An initial value y acts as the load M y."""
        initial = {block.name for block in self._controls.blocks if block.table.type == "initial"}
        for action in self.system.actions:
            seen = apply(self.system.mass(0), vector) if action.name in initial else vector
            yield action.name, action.apply_B_transposed(0, seen).copy()
        for name, shape in self._parameter_loads.items():
            yield name, np.array([shape @ vector])

    def build(self, size: int, block: int = BLOCK) -> bool:
        """Builds the model anew with about `size` vectors, and tells whether it is usable."""
        self.inputs = {}
        loads = self._random_loads(block)
        with self._resolvent.solver() as solve:
            seeds = np.array(solve(list(loads)))
            # Among controls of several kinds, the one that is felt most would drown the others.
            if len({(each.table.type, each.table.varies) for each in self._controls.blocks}) == 1 and not self.steady:
                seeds = self._felt(solve, seeds)
            seeds = orthonormal(self._team, seeds)
            basis, newest = self._resolvent.extended(solve, seeds, seeds, size, relax=True)
        self.size = len(basis)
        self.complete = not len(newest)
        if not self.size or (to_modes := self._diagonalise(basis)) is None:
            return False
        self._keep_inputs(basis, to_modes)
        return True

    def _diagonalise(self, basis: Array) -> Array | None:
        """Gives the map from a load on the basis to the modes."""
        system = self.system
        team = self._team
        mass, operator = (
            np.asarray(sum(c * team.sum(projected(basis, piece)) for c, piece in matrix))
            for matrix in (system.mass(0), system.operator(0))
        )
        rates, right, left = team.on_root(lambda: _eigen(mass, operator))
        if np.linalg.norm(right, 2) * np.linalg.norm(left @ mass, 2) > _WORST_CONDITION:
            return None
        self.rates = np.sort(np.abs(rates))
        self._partners = np.arange(len(rates)) - np.sign(rates.imag).astype(int)
        self._amplifications, gains = system.scalar_steps(rates)
        self._gains = np.vstack([np.ones_like(rates), gains])
        self._observed = [
            (right.T @ team.sum(projected(basis, piece)) @ right, diagonal, beside)
            for objective in self.objectives
            for piece, diagonal, beside in objective.tridiagonal()
        ]
        return left

    def _keep_inputs(self, basis: Array, to_modes: Array) -> None:
        """Sets `inputs`. The widest control's take the place of the basis in memory, if they fill most of it."""
        blocks = self._controls.blocks
        widest = max(blocks, key=lambda block: block.shape[1])
        for block in blocks:
            width = block.shape[1]
            in_place = block is widest and 2 * width > basis.shape[1] >= width
            self.inputs[block.name] = np.asarray(basis[:, :width]) if in_place else np.empty((self.size, width))
        for index, vector in enumerate(basis):
            for name, values in list(self._transposed_inputs(vector)):
                self.inputs[name][index] = values
        for block in blocks:
            if not block.vertices:
                self.inputs[block.name] = self._team.sum(self.inputs[block.name])
            inputs = self.inputs[block.name]
            for columns in np.array_split(inputs, inputs.shape[1] // _COLUMNS_AT_ONCE + 1, axis=1):
                columns[:] = to_modes @ columns

    def _paired(self, values: Array, sign: int) -> Array:
        """The two modes of a complex pair of rates turn into each other, as the parts of one complex number do."""
        return values + sign * 1j * values[:, self._partners] if np.iscomplexobj(self._amplifications) else values

    def steady_factor(self) -> Array:
        """Gives R, with the objectives' Hessian R' R. Controls that do not vary in time give each mode one number."""
        controls = self._controls
        initial = sorted({block.table.type == "initial" for block in controls.blocks})
        values, vectors = self._team.on_root(lambda: np.linalg.eigh(self._steady_hessian(initial)))
        kept = values > _ROUND_OFF * values.max()
        roots = dict(zip(initial, np.split((vectors[:, kept] * np.sqrt(values[kept])).T, len(initial), 1), strict=True))
        factor = np.zeros((kept.sum(), controls.size))
        for block in controls.blocks:
            if (start := controls.starts().get(block.name)) is not None:
                root = roots[block.table.type == "initial"]
                factor[:, start : start + block.shape[1]] = root @ self.inputs[block.name]
        return factor

    def _steady_hessian(self, initial: Sequence[bool]) -> Array:
        """Gives the objectives' second derivative by coefficients that do not vary in time: initial values, or loads.

        A unit coefficient drives its mode along a profile p. Its imaginary part shows in the partner.
        """
        parts = []  # the state is the sum over these of profile * coefficients[sources]
        for index, is_initial in enumerate(initial):
            loads = np.append(is_initial, self.system.dt * (not is_initial))
            profile = loads[:, None] * self._gains
            for m, amplification in enumerate(self._amplifications):
                profile[m + 1] += amplification * profile[m]
            parts.append((profile.real, index * self.size + np.arange(self.size)))
            if np.iscomplexobj(profile):
                parts.append((-profile.imag, index * self.size + self._partners))
        hessian = np.zeros((len(initial) * self.size,) * 2)
        for (left, rows), (right, columns) in itertools.product(parts, repeat=2):
            for matrix, diagonal, beside in self._observed:
                hessian[np.ix_(rows, columns)] += matrix * (left.T @ _tridiagonal(diagonal, beside, right))
        return hessian

    def response(self, coefficients: Array) -> Array:
        """Gives the derivative of the objectives by the coefficients, for the state y that they drive.

        With the objectives' second derivative Q, the adjoint is p[m] = (Q y)[m] + amplification[m] p[m+1], and the
        derivative is gain * p.
        """
        modal = self._paired(coefficients, 1) * self._gains
        for m, amplification in enumerate(self._amplifications):
            modal[m + 1] += amplification * modal[m]
        state = np.ascontiguousarray(modal.real)
        adjoint_load = np.zeros_like(coefficients)
        for matrix, diagonal, beside in self._observed:
            adjoint_load += _tridiagonal(diagonal, beside, state) @ matrix
        modal = self._paired(adjoint_load, -1)
        for m in reversed(range(len(self._amplifications))):
            modal[m] += self._amplifications[m] * modal[m + 1]
        return np.ascontiguousarray((modal * self._gains).real)


def _tridiagonal(diagonal: Array, beside: Array, levels: Array) -> Array:
    mixed = diagonal[:, None] * levels
    mixed[:-1] += beside[:, None] * levels[1:]
    mixed[1:] += beside[:, None] * levels[:-1]
    return np.asarray(mixed)


def _eigen(mass: Array, operator: Array) -> tuple[Array, Array, Array]:
    """Gives rates, and real matrices with left mass right = I that make the operator diagonal but for complex pairs.

    LAPACK lists such a pair side by side, the rate above the axis first. Its modes are the real and the imaginary part
    of the first vector, and in them the operator acts as the conjugate rates.
    """
    root = np.linalg.inv(np.linalg.cholesky((mass + mass.T) / 2))
    scaled = root @ operator @ root.T
    symmetric = math.isclose(np.linalg.norm(scaled + scaled.T), 2 * np.linalg.norm(scaled), rel_tol=1e-15)
    rates, vectors = np.linalg.eigh(scaled) if symmetric else np.linalg.eig(scaled)
    vectors = np.where(rates.imag < 0, -vectors.imag, vectors.real)
    return rates.conj(), root.T @ vectors, np.linalg.solve(vectors, root)
