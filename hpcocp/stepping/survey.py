"""What a case's data do in time: where they jump, and in which steps samples would not do for their means."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from hpcocp.case.schema.roles import Marks, Role
from hpcocp.errors import InputError, TooFewSteps
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import is_affine
from hpcocp.expr.formula import COMPARISONS, COORDINATES, ONE, ZERO, Formula, apply, number
from hpcocp.expr.pointwise import T
from hpcocp.expr.recipe import Ramp
from hpcocp.expr.separate import separate
from hpcocp.expr.series import Series
from hpcocp.expr.signals import Resolved, Signal, signals_of
from hpcocp.expr.windows import Windows
from hpcocp.fem.space import Space
from hpcocp.stepping.scheme import Scheme, midpoints

_AVERAGED = {Role.LOAD, Role.COEFFICIENT, Role.FOLLOWED}
_MULTIPLYING = {Role.COEFFICIENT, Role.FOLLOWED}
_ANY_TEMPERATURE = 300.0  # at which to look at a formula in which T and t do not separate
_ANY_FIELD = 0.5
_FAINT = 1e-4  # of a term's height: an envelope that changes less is left out
_MOST_BINS = 1024
_MOST_TRAVEL_BINS = 256  # by then the points of a path lie closer than the cells
_NOTHING = 1e-250  # a term that is smaller has lost its digits


def _free_parts(formula: Formula, others: frozenset[str]) -> Iterator[Formula]:
    """Gives the largest parts that depend on t and on none of the `others`."""
    if "t" in formula.symbols and formula.symbols.isdisjoint(others):
        yield formula
    elif "t" in formula.symbols:
        for arg in formula.args:
            yield from _free_parts(arg, others)


def _travelling_part(formula: Formula) -> Formula:
    """Drops the factors and tests in t alone, which switch a peak on and off but do not move it."""
    if formula.operation == "*":
        return apply("*", *(_travelling_part(arg) for arg in formula.args if arg.space_symbols), 1)
    if formula.operation == "where" and not formula.args[0].space_symbols:
        return _travelling_part(formula.args[1]) + _travelling_part(formula.args[2])
    return apply("+", *map(_travelling_part, formula.args)) if formula.operation == "+" else formula


def _without_jumps(formula: Formula, holds: Formula) -> Formula:
    """Fixes what only jumps in time, as the windows are cut at those times."""

    def fixed(node: Formula) -> Formula | None:
        if node.symbols == {"t"} and isinstance(node.value, Series) and node.value.hold:
            return number(node.value.values.mean())
        return holds if node.symbols == {"t"} and node.operation in (*COMPARISONS, "floor") else None

    return formula.with_parts(fixed)


class Survey:
    """Finds the `signals`, which are the data's factors in time, with the roles of their keys.

    They are free of controls, so a solve and its replay get the same steps. `starts` has a value of each parameter
    control, which only tells how wide a peak is that a control moves. If the steps are `moving`, it moves them all.
    Data that do not depend on the place need no `space`.
    """

    def __init__(
        self, space: Space | None, data: Iterable[tuple[Formula, Marks]], starts: Mapping[str, float], moving: bool
    ) -> None:
        self._space = space
        self._box = space.mesh.ranges if space else {}
        self._starts = starts
        self._moving = moving
        self.signals: dict[Signal, set[Role]] = defaultdict(set)
        self._factors: set[Formula] = set()  # those in t alone, which must have an integral
        self._moved: list[Signal] = []
        self._travelling: list[Formula] = []
        self._resolved: dict[bytes, list[tuple[Resolved, set[Role]]]] = {}
        for formula, marks in data:
            if "t" in formula.symbols and (roles := {mark for mark in marks if isinstance(mark, Role)}):
                self._add(formula, roles)

    def _value_of(self, name: str) -> float:
        return self._starts.get(name, _ANY_TEMPERATURE if name == T.value else _ANY_FIELD)

    def _signals_of(self, formula: Formula, key: str) -> list[Signal]:
        """The place is anywhere in the body's box, and whatever else it names has one value."""
        others = formula.symbols - {"t", *COORDINATES, *self._box}
        formula = formula.substitute({name: number(self._value_of(name)) for name in others})
        return signals_of(formula.labelled(key), self._box) if "t" in formula.symbols else []

    def _add(self, formula: Formula, roles: set[Role]) -> None:
        others = formula.changing_symbols - {"t"}
        products, rest = separate(formula, second=others)
        is_steered = not rest.symbols.isdisjoint(self._starts)
        parts = [*_free_parts(rest, others), *([] if is_steered else [rest])]
        for factor, _ in products:
            in_time, mixed = separate(factor)
            parts += [*(part for part, _ in in_time), mixed]
        # The envelopes over the place may hide a gap between two pulses, which the parts in t alone show.
        parts += [inner for part in parts for inner in _free_parts(part, part.symbols - {"t"})]
        for part in parts:
            for signal in self._signals_of(part, formula.key):
                self.signals[signal] |= roles
        if roles.isdisjoint(_AVERAGED):
            return
        self._factors |= {factor for factor, _ in separate(formula, second=formula.symbols - {"t"})[0]}
        moved = separate(formula, second=formula.symbols - {"t"})[1] if self._moving else rest
        for holds in (ONE, ZERO) if is_steered or self._moving else ():
            self._moved += self._signals_of(self._without_switches(moved, holds), formula.key)
        for holds in (ONE, ZERO):
            travelling = separate(_without_jumps(_travelling_part(separate(formula)[1]), holds))[1]
            if "t" in travelling.symbols and travelling not in self._travelling:
                self._travelling.append(travelling)

    def _without_switches(self, formula: Formula, holds: Formula) -> Formula:
        """Fixes the series, the ramps and the plain steps in time, whose means are exact wherever they lie."""

        def fixed(node: Formula) -> Formula | None:
            if isinstance(node.value, Series) and "t" in node.symbols:
                return number(node.value.values.mean())
            if isinstance(node.value, Ramp):
                return number(0.5)
            if node.operation not in COMPARISONS or "t" not in node.symbols or node.space_symbols:
                return None
            stays = node.symbols == {"t"} and not self._moving
            return holds if stays or is_affine(node.args[0] - node.args[1], {"t"}) else None

        return formula.with_parts(fixed)

    def resolved(self, edges: Array) -> list[tuple[Resolved, set[Role]]]:
        """Gives the signals that change, on the steps between these edges."""
        if (key := edges.tobytes()) not in self._resolved:
            pairs = [(Resolved(signal, edges), roles) for signal, roles in self.signals.items()]
            heights: dict[Formula, float] = defaultdict(float)  # of both envelopes, of which one may be all but 0
            for signal, _ in pairs:
                formula = signal.signal.formula
                if formula in self._factors and (pole := signal.pole) is not None:
                    raise InputError(
                        f"{formula.key}: is not a finite number at t = {pole:.6g}. Look for a division by zero."
                    )
                heights[formula] = max(heights[formula], np.abs(signal.values).max()) * bool(signal.signal.ranges)
            self._resolved[key] = [
                (signal, roles)
                for signal, roles in pairs
                if max(signal.span, signal.jumps.max()) > signal.noise + _FAINT * heights[signal.signal.formula]
            ]
        return self._resolved[key]

    def bins(self, nodes: Array, share: float = 0.6) -> int:
        """Tells into how many parts each step must be cut for the peaks that move; 0 if samples do.

        A part lasts a `share` of a pulse's width. Five Gauss points integrate 0.6 of it to six digits.
        """
        dt = np.diff(nodes).max()
        counts = [self._travel_bins(formula, nodes) for formula in self._travelling]
        moved = [Resolved(signal, nodes) for signal in self._moved]
        for resolved in moved:
            signal = resolved.signal
            height = max(np.abs(other.values).max() for other in moved if other.signal.formula == signal.formula)
            if np.abs(resolved.values).max() < _FAINT * height:  # the far tail of a spot, as its lower envelope
                continue
            count = dt / (share * resolved.width)
            if count > _MOST_BINS:
                raise TooFewSteps(
                    f"{signal.formula.key}: a control moves a peak in it that lasts less than a thousandth of a step. "
                    "Take more time.steps, or write the pulse with two comparisons, such as p < t < p + 0.01."
                )
            if resolved.jumps.any():  # within a bin, the place of a jump is found along a straight line
                count = min(4 * count, _MOST_BINS)
            counts.append(2 ** int(np.ceil(np.log2(count))) if count > 1 else 0)
        return max(counts, default=0)

    def _travel_bins(self, formula: Formula, nodes: Array, looks: int = 12, smooth: float = 0.15) -> int:
        """Halves the distance in time until the term is smooth from point to point, at the mesh's nodes.

        At so many `looks` in time, its second differences are then a share `smooth` of its change over the run.
        """
        space = self._space
        assert space
        variables = {name: self._value_of(name) for name in formula.changing_symbols}
        place = space.variables_at(slice(None), formula.space_symbols)
        scans = nodes[-1] * (np.arange(1, looks + 1) * (np.sqrt(5) - 1) / 2 % 1)  # in step with no period

        def shape_at(t: float) -> Array:
            """Gives the term without its height and sign, of which the envelopes take care. It is NaN if it is 0."""
            values = np.nan_to_num(formula.evaluate(variables | place | {"t": t}), posinf=0, neginf=0)
            height = space.team.sum(np.abs(values).sum())
            return np.asarray(values / height) if height > _NOTHING else np.full(len(values), np.nan)

        def distance(first: Array, second: Array) -> float:
            both = space.team.sum(np.array([np.nansum(np.abs(first - sign * second)) for sign in (1, -1)]))
            return float(both.min())

        def bend(t: float, shape: Array, gap: float) -> float:
            sides = [shape_at(t - gap), shape_at(t + gap)]
            before, after = (side * np.sign(space.team.sum(np.nansum(side * shape)) or 1) for side in sides)
            return distance(before + after, 2 * shape)

        shapes = [shape_at(t) for t in scans]
        change = sum(map(distance, shapes, [*shapes[1:], shapes[0]]))
        for bins in (0, *2 ** np.arange(np.log2(_MOST_TRAVEL_BINS))):
            gap = 0.27 * np.diff(nodes).max() / (bins or 1 / 1.1)  # the widest between Gauss points, or between stages
            bends = sum(bend(t, shape, gap) for t, shape in zip(scans, shapes, strict=True))
            if bends <= smooth * change or change < _FAINT:
                return int(bins)
        return _MOST_TRAVEL_BINS

    def breaks(self, nodes: Array) -> frozenset[int]:
        """Gives the nodes at which data jump that are sampled there."""
        sampled = [signal for signal, roles in self.resolved(nodes) if Role.SAMPLED in roles and not self._moving]
        return frozenset(int(node) for signal in sampled for node in np.flatnonzero(signal.jumps_at_edges))

    def windows(
        self, edges: Array, bins: int, samples_at_edges: bool, stages: tuple[Array, Array] | None = None
    ) -> Windows | None:
        """Gives the rules for means between these edges, if any step needs one.

        `stages` are the times and weights of a scheme that has several, as (stage, step).
        """
        averaged = [(signal, roles) for signal, roles in self.resolved(edges) if roles & _AVERAGED]
        rough = np.full(len(edges) - 1, bins > 0)
        tilts = np.zeros(len(rough))
        if stages and not bins:
            # The slope adds no heat only if the stages integrate a line exactly.
            moments = (stages[1] * (stages[0] - midpoints(edges))).sum(axis=0)
            tilts = 1.0 * (np.abs(moments) < 1e-3 * np.diff(edges) ** 2)
        for signal, roles in averaged:
            rough |= signal.rough_steps(samples_at_edges) | (signal.missed_by(*stages) if stages else False)
            # A coefficient has one value in a step, so that the stages share a matrix. Its load must go with it.
            tilts = np.minimum(tilts, signal.level_steps if roles & _MULTIPLYING else signal.tilts_in_range)
        if not rough.any():
            return None
        cuts = np.concatenate([edges, *(signal.cuts for signal, _ in averaged)])
        return Windows(edges, cuts, rough, tilts, [signal.signal for signal, _ in averaged], max(bins, 1))

    def with_windows(self, scheme: Scheme, bins: int, sudden: Iterable[int]) -> Scheme:
        """Gives the scheme with its rules for means, and with the `sudden` levels beside those that the data have."""
        levels = scheme.level_times
        stages = None
        if len(scheme.stages) > 1:
            last = scheme.stages[-1]
            stages = np.array([f.data_times for f in last]), np.array([sum(f.weights.values()) for f in last])
        at_edges = not np.array_equal(scheme.load_times, scheme.coefficient_times)
        windows = of_steps = self.windows(scheme.nodes, bins, at_edges, stages)
        if scheme.staggered:
            of_steps = self.windows(levels, bins, False)
        held = [signal for signal, roles in self.resolved(levels) if Role.DIRICHLET in roles and not self._moving]
        jumps = [int(level) for signal in held for level in np.flatnonzero(signal.jumps_at_edges)]
        return replace(scheme, windows=windows, step_windows=of_steps, sudden=frozenset([*jumps, *sudden]))
