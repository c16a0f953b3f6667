"""A `total` or an `energy` that names a driven control. It is a state constraint on the numbers of its `Meter`."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from hpcocp.control.block import ControlBlock
from hpcocp.control.space import at_knots
from hpcocp.expr.arrays import Array
from hpcocp.goals.places import GoalTimes, Sums
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.physics.term import Inputs, Point, row
from hpcocp.stepping.meters import Meter, meters_of
from hpcocp.stepping.observables import Scalar
from hpcocp.stepping.scheme import just_after, just_before
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.sweeps import Pair


class _Sum:
    """This Map gives all nodes the sum of a total's controls, at a time in a step, from the level that ends the step.

    It is linear. A control whose knots move over the steps counts by its mean in the step.
    """

    def __init__(self, stepper: Stepper, meter: Meter, free: Sequence[ControlBlock]) -> None:
        self._size = stepper.space.size
        self._nodes = stepper.scheme.nodes
        self._places = meter.places
        self._by_step = [block.name for block in free if not block.timing.has_fixed_knots]
        self._by_knots = [block for block in free if block.timing.has_fixed_knots]

    def _shares(self, at: Point) -> Array:
        late = np.interp(at.t, self._nodes[at.step : at.step + 2], [0, 1])
        return np.array([1 - late, late])

    def value(self, at: Point) -> Array:
        return self.jvp(at, at)

    def jvp(self, at: Point, change: Point) -> Array:
        total = self._shares(at) @ change.x[self._places]
        total += sum(row(change.u[name], at.step)[0] for name in self._by_step)
        for block in self._by_knots:
            if (values := change.u.get(at_knots(block.name))) is not None:  # a change of other controls has none
                total += block.timing.shares_at(at.t) @ values[:, 0]
        return np.full(self._size, total)

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        total.x[self._places] += seed.sum() * self._shares(at)
        for name in self._by_step:
            row(total.u[name], at.step)[0] += seed.sum()
        for block in self._by_knots:
            total.u[at_knots(block.name)][:, 0] += seed.sum() * block.timing.shares_at(at.t)


class _Total(StateConstraint):
    """All its times in a step see the level that ends it."""

    def seen(self, node: int, levels: Pair, u: Inputs) -> Iterator[tuple[int, float, Point]]:
        yield 1, 1.0, Point(levels[1], u, int(self.steps[node]), self.times[node])


def _beside_edges(stepper: Stepper, free: Sequence[ControlBlock], instant: float = 1e-9) -> GoalTimes:
    """Gives the times just before and after each time node and knot. The sum may jump there, and is linear between."""
    nodes = stepper.scheme.nodes
    knots = np.concatenate([[], *(block.timing.fixed_knots for block in free if block.timing.has_fixed_knots)])
    edges = np.union1d(nodes, knots[np.abs(knots[:, None] - nodes).min(axis=1) > instant * nodes[-1]])
    lengths = np.diff(edges)
    times = np.column_stack([just_after(edges[:-1], lengths), just_before(edges[1:], lengths)]).ravel()
    return GoalTimes.at(stepper.scheme, times)._replace(mix=np.tile([0.0, 1.0], (len(times), 1)))


def driven_limits(stepper: Stepper, blocks: Sequence[ControlBlock]) -> Iterator[StateConstraint]:
    space, scheme = stepper.space, stepper.scheme
    by_name = {block.name: block for block in blocks}
    for meter in meters_of(stepper.model.setting.tables):
        first_node = space.team.offset(space.size) + np.arange(space.size) == 0  # any node has the number
        place = Sums(space, sparse.csr_array(1.0 * first_node[None]), space.mesh.low[None], {})
        key, limit = meter.key, meter.table.limit
        if meter.table.type == "energy":
            used = Scalar(meter.places[0], space.size)
            yield StateConstraint(key, "energy", stepper, used, place, GoalTimes.at(scheme, scheme.nodes[-1:]), limit)
        else:
            free = [by_name[name] for name in meter.free]
            yield _Total(key, "total", stepper, _Sum(stepper, meter, free), place, _beside_edges(stepper, free), limit)


def read_at_knots(stepper: Stepper, blocks: Sequence[ControlBlock]) -> list[str]:
    """Names the controls whose values at their knots a total needs among the inputs."""
    totals = (meter for meter in meters_of(stepper.model.setting.tables) if meter.table.type == "total")
    names = {name for meter in totals for name in meter.free}
    return [block.name for block in blocks if block.name in names and block.timing.has_fixed_knots]
