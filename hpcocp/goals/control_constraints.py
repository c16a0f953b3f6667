"""Constraints on the controls alone: slew, shared power and energy, ratings, the order of times, limits on numbers.

Each has rows c(u) <= 0 in the gathered values. They are linear unless times move, or a formula bends.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpcocp.case.schema.goals import Constraint
from hpcocp.control.block import ControlBlock
from hpcocp.control.gathered import Gathered
from hpcocp.control.space import Controls
from hpcocp.control.timing import Marks
from hpcocp.errors import InputError, listing
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import Formula, number
from hpcocp.goals.number_limits import NumberLimit
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.physics.activation.clock import Clock, Numbers

_APART = 1e-3  # of the run: how near two times that are controls may come
_JUST = 1e-9  # of the run: before and after a jump
_FIRM = 1e-5  # the give of a bound: so little, that to clip a control to it hardly changes the least violation


class Group(NamedTuple):
    """The rows of one key: values = matrix u + rest <= limits.

    `by_parameter` has the slopes of the excess that the matrix leaves out, by the controls that are one number.
    """

    key: str
    matrix: sparse.csr_array
    limits: Array
    by_parameter: dict[str, Array]
    times: Array | None
    size: float = 0.0  # the scale of a row whose limit is 0
    rest: Array | float = 0.0
    give: float = 1.0  # its share in the violation, where limits conflict


class ControlExcesses:
    """The excesses c(u) of all rows at one control, with their Jacobian and scales."""

    def __init__(self, groups: Sequence[Group], u: Array, columns: dict[str, int]) -> None:
        self.groups = groups
        self.ends = np.cumsum([0, *(len(group.limits) for group in groups)])
        limits = np.concatenate([[], *(group.limits for group in groups)])
        self.jacobian = sparse.csr_array(sparse.vstack([sparse.csr_array((0, len(u))), *(g.matrix for g in groups)]))
        self.excesses = self.jacobian @ u + np.concatenate([[], *(group.rest - group.limits for group in groups)])
        sizes = np.repeat([group.size for group in groups], np.diff(self.ends))
        self.gives = np.repeat([group.give for group in groups], np.diff(self.ends))
        self.scales = np.where(limits != 0, np.maximum(np.abs(limits), sizes), np.where(sizes > 0, sizes, 1))
        for group, first in zip(groups, self.ends, strict=False):
            for name, slopes in group.by_parameter.items():
                places = (first + np.arange(len(slopes)), np.full(len(slopes), columns[name]))
                self.jacobian = self.jacobian + sparse.csr_array((slopes, places), self.jacobian.shape)

    @property
    def violation(self) -> float:
        return float((self.excesses / self.scales).max(initial=-np.inf))

    def by_key(self, values: Array) -> dict[str, Array]:
        return dict(zip((group.key for group in self.groups), np.split(values, self.ends[1:-1]), strict=False))


class ControlConstraints:
    """All such constraints of a case. It is false if there are none."""

    def __init__(
        self,
        controls: Controls,
        shared: Sequence[tuple[str, Constraint]],
        on_numbers: Sequence[NumberLimit],
        clock: Clock,
        seconds: float,
    ) -> None:
        self._on_numbers = on_numbers
        self._bent = [limit.key for limit in on_numbers if not limit.is_linear]
        self._bent += [
            bound.key
            for block in controls.rated
            for bound in block.table.rated_bounds.values()
            if not is_affine(bound, block.ratings)
        ]
        self.nonlinearity = f"{self._bent[0]} is not linear" if self._bent else None
        self._controls = controls
        self._shared = shared
        self._clock = clock
        self._seconds = seconds
        self._blocks = {block.name: block for block in controls.blocks}
        self._end = float(clock.nominal_edges[-1])
        self._orders = {
            f"control.{b.name}.knots": b.timing.marks for b in controls.blocks if b.table.knots and b.timing.parameters
        }
        if clock.parameters and len(clock.edges) > 2 and not clock.follows_recipes:
            self._orders["the order of the stages"] = Marks(clock.edges)

    def __bool__(self) -> bool:
        has_slew = any(block.table.slew is not None for block in self._controls.blocks)
        return bool(self._shared or self._orders or self._on_numbers or self._controls.rated or has_slew)

    @cached_property
    def gathered(self) -> Gathered:
        return Gathered(self._controls)

    def _picking(self, block: ControlBlock, in_time: sparse.sparray) -> sparse.csr_array:
        """Gives the same combination of times at each place."""
        places = self.gathered.places(block)
        matrix = sparse.coo_array(sparse.kron(in_time, sparse.eye(places.shape[1])))
        columns = places.ravel()[matrix.col]
        return sparse.csr_array((matrix.data, (matrix.row, columns)), (matrix.shape[0], self.gathered.size))

    def _slew(self, block: ControlBlock, numbers: Numbers) -> Group:
        assert block.table.slew is not None
        timing = block.timing
        down, up = np.abs(np.broadcast_to(block.table.slew, 2))
        rows, width = self.gathered.places(block).shape
        rises = self._picking(block, sparse.eye(rows - 1, rows, k=1) - sparse.eye(rows - 1, rows))

        def allowed(marks: Array) -> Array:
            return np.repeat(np.append(up * timing.gaps(marks), down * timing.gaps(marks)), width)

        limits = allowed(timing.marks.at(numbers))
        slopes = {name: -allowed(moves) for name, moves in timing.marks.slopes(numbers).items()}
        matrix = sparse.csr_array(sparse.vstack([rises, -rises]))
        return Group(f"control.{block.name}.slew", matrix, limits, slopes, limits * 0, 1e-3 * limits.max(initial=0))

    def _sampled(self, block: ControlBlock, times: Array, numbers: Numbers) -> sparse.sparray:
        """Gives the map from a control's values to those at these true times."""
        marks = block.timing.marks.at(numbers)
        count = len(block.times)
        if block.table.in_time and block.timing.linear:
            position: Array = np.interp(times, block.timing.times_at(marks), np.arange(count))
        else:
            position = np.searchsorted(marks[1:-1], times) * float(block.table.in_time)
        below = position.astype(int)
        shares = np.append(1 - (position - below), position - below)
        places = (np.tile(np.arange(len(times)), 2), np.append(below, np.minimum(below + 1, count - 1)))
        return sparse.csr_array((shares, places), (len(times), count))

    def _total(self, key: str, table: Constraint, numbers: Numbers) -> Group:
        """The sum is largest at a knot, or just beside a jump."""
        blocks = [self._blocks[name] for name in table.controls or ()]
        schedules = [block for block in blocks if block.table.in_time]
        knots_move = any(block.timing.moves_over_steps for block in schedules)
        if knots_move and len({(block.table.knots, block.timing.linear) for block in schedules}) > 1:
            raise InputError(
                f"{key}: knots that move must be the same for all its controls, as must the interpolation."
            )
        marks = np.unique(np.concatenate([[0], *(block.timing.marks.at(numbers) for block in schedules)]))
        held = [not block.timing.linear for block in schedules]
        if knots_move:  # the rows must stay the same in number
            times = schedules[0].timing.times_at(schedules[0].timing.marks.at(numbers))
        elif not any(held):
            times = marks
        elif all(held) and "t" not in table.limit.symbols:
            times = (marks[:-1] + marks[1:]) / 2
        else:
            times = np.sort(np.append(marks[:-1] + _JUST * self._end, marks[1:] - _JUST * self._end))
        matrix = sparse.csr_array(sum(self._picking(block, self._sampled(block, times, numbers)) for block in blocks))
        matrix.eliminate_zeros()
        return Group(key, matrix, np.broadcast_to(table.limit.finite({"t": times}), times.shape), {}, times)

    def _energy(self, key: str, table: Constraint, u: Array, numbers: Numbers) -> Group:
        matrix = sparse.csr_array((1, self.gathered.size))
        slopes: dict[str, Array] = {}
        for block in (self._blocks[name] for name in table.controls or ()):
            marks = block.timing.marks if block.table.in_time else Marks(self._clock.edges)
            weights = block.timing.weights if block.table.in_time else lambda edges: edges[-1:]
            matrix = matrix + self._picking(block, sparse.csr_array(self._seconds * weights(marks.at(numbers))[None]))
            for name, moves in marks.slopes(numbers).items():
                slopes[name] = slopes.get(name, 0) + self._seconds * weights(moves) @ u[self.gathered.places(block)]
        return Group(key, matrix, np.array([table.limit.value]), slopes, Marks(self._clock.edges).at(numbers)[-1:])

    def _order(self, key: str, marks: Marks, numbers: Numbers) -> Group:
        nearest = np.minimum(_APART * self._end, np.diff(marks.at(self._controls.defaults)) / 2)
        room = np.diff(marks.at(numbers)) - nearest
        slopes = {name: -np.diff(moves) for name, moves in marks.slopes(numbers).items()}
        return Group(key, sparse.csr_array((len(room), self.gathered.size)), room, slopes, room * 0, self._end)

    def _rated(self, block: ControlBlock, side: str, bound: Formula, numbers: Numbers) -> Group:
        """Gives u <= upper or lower <= u, with a row for each value."""

        def at_values(formula: Formula, ratings: Numbers) -> Array:
            local = block.unchecked(formula.substitute({name: number(ratings[name]) for name in block.ratings}))
            return self.gathered.across(block, local.T).T.ravel()

        def largest(values: Array) -> float:
            return float(np.abs(values[np.isfinite(values)]).max(initial=0))

        values = at_values(bound, numbers)
        if not np.isfinite(values).all():
            raise InputError(f"{bound.key}: names a control, so it must be a finite number.")
        # A rating may start at 0, or fall to it.
        usual = largest(at_values(bound, self._controls.defaults))
        usual = usual or block.team.max(largest(np.append(block.lower, block.upper))) or 1.0
        size = max(largest(values), 1e-2 * usual)
        sign = 1.0 if side == "upper" else -1.0
        matrix = sign * self._picking(block, sparse.eye(block.shape[0]))
        slopes = {name: at_values(derivative(bound, name), numbers) for name in block.ratings}
        slopes = {name: -sign * np.where(np.isfinite(slope), slope, 0) for name, slope in slopes.items()}
        return Group(bound.key, matrix, np.zeros(len(values)), slopes, None, size, -sign * values, _FIRM)

    def _of_numbers(self, limit: NumberLimit, numbers: Numbers) -> Group:
        values, slopes = limit.at(numbers)
        sign = limit.sign
        matrix = sparse.csr_array((len(values), self.gathered.size))
        slopes = {name: sign * slope for name, slope in slopes.items()}
        return Group(
            limit.key, matrix, np.full(len(values), sign * limit.limit), slopes, None, limit.size, sign * values
        )

    def _groups(self, u: Array, numbers: Numbers) -> Iterator[Group]:
        yield from (self._slew(block, numbers) for block in self._controls.blocks if block.table.slew is not None)
        for key, table in self._shared:
            yield self._total(key, table, numbers) if table.type == "total" else self._energy(key, table, u, numbers)
        yield from (self._order(key, marks, numbers) for key, marks in self._orders.items())
        for block in self._controls.rated:
            yield from (self._rated(block, side, bound, numbers) for side, bound in block.table.rated_bounds.items())
        yield from (self._of_numbers(limit, numbers) for limit in self._on_numbers)

    def at(self, local: Array) -> ControlExcesses:
        u = self.gathered.gather(local)
        columns = {name: int(self.gathered.places(self._blocks[name])[0, 0]) for name in self._controls.defaults}
        numbers = {name: float(u[column]) for name, column in columns.items()}
        return ControlExcesses(list(self._groups(u, numbers)), u, columns)

    def refuse_contradictions(self, start: Array) -> None:
        """Solves for the least violation, whose multipliers name the keys at fault. Only linear rows can tell."""
        from scipy.optimize import linprog

        gathered = self.gathered
        at_start = self.at(start)
        if at_start.violation <= TOLERANCE or self._controls.moving:
            return
        u, lower, upper = map(gathered.gather, (start, self._controls.lower, self._controls.upper))
        factors = np.repeat([group.key not in self._bent for group in at_start.groups], np.diff(at_start.ends))
        factors = factors / at_start.scales
        rows = sparse.csr_array(sparse.diags(factors) @ at_start.jacobian)
        sizes = 1 / np.maximum(abs(rows).max(axis=0).toarray().ravel(), 1e-30)  # so that HiGHS sees numbers near 1
        matrix = sparse.hstack([rows @ sparse.diags(sizes), -np.ones((rows.shape[0], 1))])
        bounds = np.vstack([np.column_stack([lower - u, upper - u]) / sizes[:, None], [0, np.inf]])
        least = linprog(np.append(0 * u, 1), matrix, -at_start.excesses * factors, bounds=bounds)
        if not least.success or least.fun <= TOLERANCE:
            return
        names = [key for key, part in at_start.by_key(least.ineqlin.marginals).items() if part.any()]
        for block in self._controls.blocks:
            places = gathered.places(block)
            for side, marginals in (("lower", least.lower.marginals), ("upper", least.upper.marginals)):
                for row in np.flatnonzero(marginals[places].any(axis=1)):
                    ends = {0: block.table.given("first"), len(places) - 1: block.table.given("last")}
                    names.append(f"control.{block.name}.{(ends.get(int(row)) or [side])[0]}")
        raise InputError(f"{listing(dict.fromkeys(names))}: no control meets these together. Relax one of them.")
