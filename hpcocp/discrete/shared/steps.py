"""A scenario's steps as numbers in front of the shared matrices and loads, and their Galerkin projection.

With the state V' a, step m is

    a[m+1] = propagator a[m] + drive w[m],        w[m] = x[m] . forcings[m].

x[m] has the controls of the step, and then a 1 for the data. w[m] has each stage's load, and then the Dirichlet values.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.discrete.shared.basis import Basis, coordinates
from hpcocp.expr.arrays import Array
from hpcocp.hessians.pieces import Sum, stage_maps
from hpcocp.physics.term import Inputs, Loads
from hpcocp.runtime.matrix import Combination
from hpcocp.stepping.compose import recurrence_of
from hpcocp.stepping.linear import Forcing, LinearSystem
from hpcocp.stepping.sweeps import Sweeps


class StageMatrices(NamedTuple):
    """Those of one stage in one step."""

    jacobian: Sum
    couplings: tuple[tuple[int, Sum], ...]
    reach: float


def _sum(combination: Combination) -> Sum:
    return tuple((coefficient, id(matrix)) for coefficient, matrix in combination)


class LinearScenario:
    """What a linear model that `separates` consists of. Steps of one kind have the same matrices."""

    def __init__(self, sweeps: Sweeps, names: Sequence[str]) -> None:
        stepper = sweeps.stepper
        self.system = system = LinearSystem(sweeps)
        self.names = names
        # The data hold the parameter controls at their starts.
        self.origin = {name: np.zeros((1, 1)) for name in names} | dict(stepper.starts)
        self._forcings = [*map(system.forcing, names), Forcing(system.dt, parameter=stepper.at_start[0])]
        units = [{other: np.full((1, 1), float(other == name)) for other in names} for name in names]
        self.starts = np.array([*map(system.start, units), recurrence_of(stepper, self.origin).start()])
        pieces = [forcing.pieces() for forcing in self._forcings]
        self.separates = system.separates and all(pieces)
        self.loads = [load for of_one in filter(None, pieces) for load in of_one[0]]
        self.boundary_values = [values for of_one in filter(None, pieces) for values in of_one[1]]
        kinds: dict[tuple[StageMatrices, ...], int] = {}
        steps = range(system.steps if self.separates else 0)
        self.kind_of = [kinds.setdefault(self._matrices(m), len(kinds)) for m in steps]
        self.kinds = list(kinds)

    def _matrices(self, m: int) -> tuple[StageMatrices, ...]:
        return tuple(
            StageMatrices(
                _sum(stage.jacobian(m)),
                tuple((level, _sum(matrix)) for level, matrix in stage.couplings(m).items()),
                stage.reach[m],
            )
            for stage in self.system.stages
        )

    def by_step(self, u: Inputs) -> Array:
        """Gives the controls as (step, control)."""
        steps = np.arange(self.system.steps)
        return (
            np.array([u[name][np.minimum(steps, len(u[name]) - 1), 0] for name in self.names]).reshape(-1, len(steps)).T
        )

    def inputs(self, u: Inputs) -> Array:
        """Gives x, as (step, entry)."""
        return np.column_stack([self.by_step(u) - self.by_step(self.origin), np.ones(self.system.steps)])

    def _table(self, pieces: Sequence[Array], in_span: Array, terms: Iterator[Loads]) -> Array:
        """Sums the `terms` of each step and forcing, from the pieces' coordinates."""
        places = {id(piece): place for place, piece in enumerate(pieces)}
        factors = np.zeros((self.system.steps * len(self._forcings), len(pieces)))
        for row, of_row in enumerate(terms if pieces else ()):
            for coefficient, piece in of_row:
                factors[row, places[id(piece)]] += coefficient
        return (factors @ in_span).reshape(self.system.steps, len(self._forcings), in_span.shape[1])

    def on(self, basis: Basis) -> "Steps | None":
        """Gives None if it has a matrix, a load, or initial or Dirichlet values whose shape the basis does not know."""
        stages = [stage for kind in self.kinds for stage in kind]
        sums = [matrix for stage in stages for matrix in (stage.jacobian, *dict(stage.couplings).values())]
        if not self.separates or any(piece not in basis.matrices for matrix in sums for _, piece in matrix):
            return None
        loads, values, starts = (
            coordinates(basis.team, span, np.reshape(vectors, (len(vectors), span.shape[1])))
            for span, vectors in [
                (basis.loads, self.loads),
                (basis.given[: basis.held], self.boundary_values),
                (basis.given, list(self.starts)),
            ]
        )
        if loads is None or values is None or starts is None:
            return None
        each = [(m, forcing) for m in range(self.system.steps) for forcing in self._forcings]
        tables = [
            self._table(self.loads, loads, (forcing.load(m, stage) for m, forcing in each))
            for stage in self.system.stages
        ]
        tables.append(self._table(self.boundary_values, values, (forcing.boundary(m) for m, forcing in each)))
        return Steps(basis, self.kinds, self.kind_of, np.concatenate(tables, axis=2), starts)


class Steps(NamedTuple):
    """A scenario in the terms of a basis, however that grows. It holds nothing of the mesh's size."""

    basis: Basis
    kinds: Sequence[tuple[StageMatrices, ...]]
    kind_of: Sequence[int]
    forcings: Array  # (step, entry of x, entry of w)
    starts: Array  # (entry of x, given vector)

    def stage_maps(self, kind: int) -> list[Array]:
        """Gives the maps from (a[m], w[m]) to X_0 and to each stage."""
        basis = self.basis
        count, width = len(basis.loads), self.forcings.shape[2]
        stages = [
            (
                basis.matrix(stage.jacobian),
                {level: basis.matrix(matrix) for level, matrix in stage.couplings},
                basis.projected_loads @ np.eye(count, width, index * count),
                stage.reach,
            )
            for index, stage in enumerate(self.kinds[kind])
        ]
        boundary = np.eye(len(basis), basis.held) @ np.eye(basis.held, width, width - basis.held)
        return stage_maps(basis.held, boundary, stages)


def changes_of(coefficients: Array) -> Array:
    """Gives how far each run moves the state, from its a as (level, run, vector). A body may stay as it is."""
    first = coefficients[0]
    changes = np.linalg.norm(coefficients - first, axis=2).max(axis=0)
    return np.asarray(np.maximum(changes, 1e-4 * np.linalg.norm(first, axis=1)) + 1e-300)


def last_use(coefficients: Array, first: int, weights: Array | float = 1.0) -> float:
    """Tells how much the runs use the vectors from `first` on, as a share of their changes.

    That is about the error that the vectors before these would leave.
    """
    use = np.linalg.norm(coefficients[:, :, first:], axis=2).max(axis=0)
    return float(np.max(weights * use / changes_of(coefficients)))


class Projected:
    """The `steps` on the basis as it is now. `maps` has that of each kind of step, from (a[m], w[m]) to a[m+1]."""

    def __init__(self, steps: Steps, maps: Sequence[Array] | None = None) -> None:
        self.steps = steps
        self.size = len(steps.basis)
        self._maps = maps or [steps.stage_maps(kind)[-1] for kind in range(len(steps.kinds))]

    def run(self, inputs: Array) -> Array:
        """Gives (a, w) as (level, run, entry), for the x of several runs as (step, run, entry). The last w is 0."""
        steps, size = self.steps, self.size
        levels = np.zeros((len(inputs) + 1, inputs.shape[1], size + steps.forcings.shape[2]))
        levels[:-1, :, size:] = inputs @ steps.forcings
        levels[0, :, : steps.starts.shape[1]] = inputs[0] @ steps.starts
        for m, kind in enumerate(steps.kind_of):
            levels[m + 1, :, :size] = levels[m] @ self._maps[kind].T
        return levels

    def run_transposed(self, bars: Array) -> Array:
        """Turns derivatives by a, as (level, vector), into those by x, as (step, entry)."""
        steps, size = self.steps, self.size
        by_w = np.empty((len(steps.kind_of), steps.forcings.shape[2]))
        bar = bars[-1]
        for m, kind in reversed(list(enumerate(steps.kind_of))):
            both = bar @ self._maps[kind]
            bar, by_w[m] = both[:size] + bars[m], both[size:]
        by_x: Array = np.einsum("mxw,mw->mx", steps.forcings, by_w)
        by_x[0] += steps.starts @ bar[: steps.starts.shape[1]]
        return by_x
