"""A linearisation of any model, from tangents that are stepped side by side: one for each control value.

Their number grows with the steps. So once it is a few times the size of a level, a leg ends: the next one starts from
a tangent for each entry of the level, and the work stays linear in the steps. On a large mesh there is one leg.
The tangents of a single leg give the gradient too, which spares the adjoint sweep.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.control.gathered import Gathered
from hpcocp.control.space import Derivative
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional, State
from hpcocp.functional.structure import structure_of
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.hessians.linearisation import LAST_HESSIAN, ONE_LEG_UP_TO, Wanted, relative_move
from hpcocp.physics.term import Inputs, Point
from hpcocp.qp.condensed import CondensedHessian, Leg
from hpcocp.stepping.sweeps import Pair, StepSum

_FOR_SIGMAS = 1e-4  # the loosest tolerance of tangents that sigmas are taken from
_LATEST = "exact tangents"  # the key under which a structure keeps them


@dataclass(frozen=True)
class Plan:
    """How the steps are cut into legs, and what that costs. All ranks agree on it."""

    length: int  # of a leg, in steps
    legs: int
    width: int  # of the widest leg: its tangents
    sweeps: float  # the tangents' work, in sweeps of one
    memory: float  # bytes on a rank
    disk: float

    @classmethod
    def of(cls, reduced: ReducedFunctional, fewest_values: int = 32) -> "Plan":
        """Cuts the steps. In a leg of under `fewest_values`, the bookkeeping would outweigh the work."""
        equation = structure_of(reduced).tangent_equation
        constraints = reduced.state_constraints
        team = reduced.team
        widths = [(block, team.sum(block.shape[1]) if block.vertices else 1) for block in reduced.controls.blocks]
        varying = sum(width for block, width in widths if block.timing.stepwise)
        constant = sum(width * block.shape[0] for block, width in widths if not block.timing.stepwise)
        rows = equation.control_rows
        level = equation.level_total
        if rows * varying <= max(ONE_LEG_UP_TO, 3 * level):
            length = rows
            carried = constant
        else:
            length = max(1, max(level, fewest_values) // varying)
            carried = level + constant
        legs = -(-rows // length)
        width = carried + length * varying
        sweeps = carried + (length + 1) * varying / 2
        entries = max((team.max(constraint.place.count) for constraint in constraints), default=0) * len(constraints)
        # Four arrays of tangents; and for each leg its Hessian, its transition and their factors.
        memory = 8.0 * (4 * width * level / team.size + 3 * legs * width**2)
        return cls(length, legs, width, sweeps, memory, 8.0 * entries * (rows + 1) * sweeps)


class TangentLinearisation:
    """The exact Linearisation at one state. Its derivatives of what is limited lie on disk.

    In a nonlinear problem it is off after one step anyway, so iterative solves stop at the tolerance `loose`.
    The sum of the `functionals` is differentiated on the way.
    """

    def __init__(
        self, reduced: ReducedFunctional, state: State, functionals: Sequence[StepSum] = (), loose: float = 1e-6
    ) -> None:
        structure = structure_of(reduced)
        self.u = state.u
        self._team = reduced.team
        self._controls = reduced.controls
        self._constraints = reduced.state_constraints
        self._equation = equation = structure.tangent_equation
        self._trajectory = trajectory = structure.tangents(state)
        self._objectives = [goal.bind(trajectory.inputs) for goal in structure.trackings]
        self._integrals = [goal.bind(trajectory.inputs) for goal in structure.integrals]
        self._plan = plan = Plan.of(reduced)
        self._gathered = gathered = Gathered(reduced.controls)
        self._tables = [structure.scratch.table(len(c.times) * plan.width, c.place.count) for c in self._constraints]
        self._counts = np.zeros(equation.steps, int)  # of the tangents in each step
        self._legs: list[Leg] = []

        blocks = reduced.controls.blocks
        self._varying = [block for block in blocks if block.timing.stepwise]
        initial = [block for block in blocks if block.table.starts and not equation.activates_cells]
        lasting = [block for block in blocks if not block.timing.stepwise and block not in initial]
        self._no_change: Inputs = {block.name: np.zeros((1, block.shape[1])) for block in blocks}
        self._lasting_units, initial_units, self._varying_units = (
            [unit for block in group for unit in self._units_of(block, state.u)]
            for group in (lasting, initial, self._varying)
        )
        # The leg at hand: the changes of the controls that go with the tangents so far, and the places of its own.
        self._units = self._lasting_units + initial_units
        self._places = [gathered.places(block).ravel() for block in lasting + initial]
        self._first_lasting = 0
        self._tangents = np.zeros((0, equation.level_size))
        self._hessian = np.zeros((plan.width, plan.width))
        self._functionals = [functional.bind(trajectory.inputs) for functional in functionals]
        self._values = np.zeros(len(functionals))
        self._by_controls = Derivative(reduced.controls, state.u)  # at fixed levels
        self._by_tangents = np.zeros(plan.width)

        trajectory.sweep(self._advance, loose if reduced.nonlinearity else 0.0)
        self._team.sweeps += round(plan.sweeps) - 1
        self.hessian = CondensedHessian(self._legs)
        if loose <= _FOR_SIGMAS:
            structure.kept[LAST_HESSIAN] = state.u, self.hessian

    def derivative(self) -> tuple[Array, Array]:
        """Gives the functionals' L2 gradient and their values. Ask for it once."""
        (leg,) = self._legs
        slope = np.zeros(self._gathered.size)
        slope[leg.places[: len(self._units)]] = self._team.sum(self._by_tangents[: len(self._units)])
        gradient = self._by_controls.gradient() + self._gathered.scatter(slope) / self._controls.weights
        return gradient, self._team.sum(self._values)

    def _units_of(self, block: ControlBlock, u: Array) -> list[Inputs]:
        """Gives the inputs' changes for a change of each of its values; of one step's, if it has some for each."""
        if not block.timing.has_knots and block.name not in self._controls.moving:
            return self._gathered.units(block)
        units = (np.eye(1, self._gathered.size, place)[0] for place in self._gathered.places(block).ravel())
        return [self._controls.input_changes(u, self._gathered.scatter(unit)) for unit in units]

    def _advance(self, m: int) -> None:
        trajectory = self._trajectory
        units = self._units + self._varying_units
        self._places += [self._gathered.places(block)[m] for block in self._varying]
        if m == 0:
            old = np.array([trajectory.start(du) for du in units])
        else:
            more = len(self._varying_units)
            old = np.pad(self._tangents, ((0, more), (0, 0))) if more else self._tangents
        self._tangents = trajectory.step(m, old, units)
        levels = trajectory.levels.pair(m)
        self._add_objectives(m, levels, (old, self._tangents), units)
        self._keep_constraints(m, levels, (old, self._tangents), units)
        if self._functionals:
            self._add_slopes(m, levels, (old, self._tangents))
        self._units = self._units + [self._no_change] * len(self._varying_units)
        if (m + 1) % self._plan.length == 0 or m + 1 == self._equation.steps:
            self._close_leg(m)

    def _add_objectives(self, m: int, levels: Pair, tangents: Pair, units: list[Inputs]) -> None:
        hessian = self._hessian[: len(units), : len(units)]
        for integral in self._integrals:
            for end, diagonal in integral.curvatures(m, levels):
                states = tangents[end][:, : len(diagonal)]
                hessian += (states * diagonal) @ states.T
        for objective in self._objectives:
            hessian += objective.gram(m, levels, tangents, units)

    def _add_slopes(self, m: int, levels: Pair, tangents: Pair) -> None:
        bars = np.zeros(len(levels[0])), np.zeros(len(levels[0]))
        self._values += [each.derivative(m, levels, bars, self._by_controls.by_input) for each in self._functionals]
        self._by_tangents[: len(tangents[0])] += tangents[0] @ bars[0] + tangents[1] @ bars[1]

    def _keep_constraints(self, m: int, levels: Pair, tangents: Pair, units: list[Inputs]) -> None:
        for constraint, table in zip(self._constraints, self._tables, strict=True):
            for node in constraint.within(m):
                first, *others = (
                    share * self._seen_by(constraint, at, tangents[end], units)
                    for end, share, at in constraint.seen(node, levels, self._trajectory.inputs)
                )
                table.write(node * self._plan.width, sum(others, first))
        self._counts[m] = len(units)

    def _seen_by(self, constraint: StateConstraint, at: Point, tangents: Array, units: list[Inputs]) -> Array:
        if constraint.is_on_state:
            return constraint.place.picked(tangents[:, : self._equation.space.size])
        changes = (at._replace(x=dx, u=du) for dx, du in zip(tangents, units, strict=True))
        return constraint.place.picked(np.array([constraint.observable.jvp(at, change) for change in changes]))

    def _close_leg(self, m: int) -> None:
        """Carries on the level and the controls that last; the next leg has a tangent for each of them."""
        width = len(self._units)
        hessian = self._team.sum(self._hessian[:width, :width])
        if m + 1 == self._equation.steps:
            # Under pg the controls may have a last row that acts on nothing.
            idle = [self._gathered.places(block)[m + 1 :].ravel() for block in self._varying]
            hessian = np.pad(hessian, (0, sum(map(len, idle))))
            self._legs.append(Leg(_joined(self._places + idle), hessian, np.zeros((0, len(hessian)))))
            return
        parts = self._team.comm.allgather(self._tangents)
        level = np.hstack(parts).T
        lasting = np.eye(len(self._lasting_units), width, self._first_lasting)
        self._legs.append(Leg(_joined(self._places), hessian, np.vstack([level, lasting])))
        first = sum(part.shape[1] for part in parts[: self._team.rank])
        self._tangents = np.eye(len(level) + len(lasting), self._equation.level_size, -first)
        self._units = [self._no_change] * len(level) + self._lasting_units
        self._first_lasting = len(level)
        self._places = []
        self._hessian[:] = 0

    def _derivatives(self, index: int, node: int) -> tuple[int, Array]:
        """Gives the leg of a constraint's time node, and the derivatives at its place, as (tangent, entry)."""
        m = self._constraints[index].steps[node]
        first = node * self._plan.width
        return int(m // self._plan.length), self._tables[index].read(slice(first, first + int(self._counts[m])))

    def changes(self, step: Array) -> Callable[[int, slice], Array]:
        points = self.hessian.points(step)

        def at(index: int, node: int) -> Array:
            leg, derivatives = self._derivatives(index, node)
            return np.asarray(points[leg][: len(derivatives)] @ derivatives)

        def of_excesses(index: int, nodes: slice) -> Array:
            constraint = self._constraints[index]
            values = np.array([at(index, node) for node in range(nodes.start, nodes.stop)])
            sides = constraint.sides.reshape(-1, max(constraint.place.count, 1))[:, : constraint.place.count]
            return np.asarray(values[:, None] * sides).reshape(len(values), constraint.size)

        return of_excesses

    def rows(self, wanted: Wanted) -> Iterator[tuple[int, int, int, Array]]:
        for (index, node), entries in wanted.items():
            leg, derivatives = self._derivatives(index, node)
            rows = np.zeros((len(entries), len(self._legs[leg].hessian)))
            rows[:, : len(derivatives)] = (
                derivatives[:, entries % derivatives.shape[1]] * self._constraints[index].sides[entries]
            ).T
            yield index, node, leg, rows


def linearised(reduced: ReducedFunctional, state: State) -> TangentLinearisation:
    """Gives the linearisation at a state, which may be the last one. That of a linear problem serves every state."""
    kept = structure_of(reduced).kept
    last = kept.pop(_LATEST, None)
    if last and reduced.nonlinearity and last.u is not state.u:
        last = None  # its room is free before the next is made
    kept[_LATEST] = made = last or TangentLinearisation(reduced, state)
    return made


def estimated(
    reduced: ReducedFunctional,
    state: State,
    multipliers: Sequence[Multipliers] = (),
    control_multipliers: Array | None = None,
    few_sweeps: int = 32,
    loose: tuple[float, float] = (1e-6, 1e-3),
) -> Iterate:
    """Differentiates a nonlinear problem by the tangents that its next step needs anyway.

    Beside more than `few_sweeps` of those the adjoint sweep is cheap, and is taken instead. A step is about the
    square of the one before it, and the tangents are solved a hundred times closer than that, within the range `loose`.
    """
    structure = structure_of(reduced)
    plan = Plan.of(reduced)
    if not reduced.nonlinearity or plan.legs > 1 or plan.sweeps > few_sweeps:
        return reduced.differentiate(state, multipliers, control_multipliers)
    state = structure.on_disk(state)
    move = relative_move(reduced, state.u, getattr(structure.kept.pop(_LATEST, None), "u", None))
    tolerance = float(np.clip(move**2 / 100, *loose))
    functionals = [*structure.objectives, *multipliers]
    structure.kept[_LATEST] = made = TangentLinearisation(reduced, state, functionals, tolerance)
    gradient, values = made.derivative()
    return structure.estimated(state, multipliers, control_multipliers, gradient, values)


def _joined(places: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, int), *places])
