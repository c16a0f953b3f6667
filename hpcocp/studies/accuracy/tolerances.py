"""The error that each quantity may have: what [accuracy] asks for, or a share of the range of its field."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.accuracy import Tolerance
from hpcocp.case.schema.gauges import gauges_in, kind_of
from hpcocp.case.schema.goals import ON_CONTROLS, Constraint, Objective
from hpcocp.case.schema.tables import CaseTables
from hpcocp.case.schema.values import DISPLACEMENTS, STRESSES
from hpcocp.discrete.problem import Problem
from hpcocp.expr.formula import number
from hpcocp.expr.pointwise import T, fields_in, following
from hpcocp.output.recorders.recorder import Recorder
from hpcocp.physics.mechanics.sides import Sided
from hpcocp.physics.term import STATE
from hpcocp.studies.accuracy.figures import ENDS, Figures
from hpcocp.studies.accuracy.quantities import OBJECTIVE, Kind, Quantity

_STRESSES = (*STRESSES, "von_mises", "principal", "stress")
_DISPLACEMENTS = ("displacement", *DISPLACEMENTS)
_MAGNITUDES = ("von_mises", "principal", "stress", "stress_ratio", "displacement")  # whose least value is of no use


@dataclass(frozen=True)
class Shares:
    """The default tolerances, as shares of a range."""

    state: float = 0.005
    field: float = 0.01
    stress: float = 0.05
    objective: float = 0.01
    least_range: float = 1e-4  # of a field's magnitude: what is more even than that counts as uniform
    least_strain: float = 1e-3  # of the free strain: with less stress a body counts as free, with less strain as held


_SHARES = Shares()


def _asked(tables: CaseTables, field: str) -> Tolerance | None:
    return tables.accuracy.tolerance_of(field) if tables.accuracy else None


def _default(field: str) -> float:
    if field in (*_STRESSES, "stress_ratio"):
        return _SHARES.stress
    return {STATE: _SHARES.state, OBJECTIVE: _SHARES.objective}.get(field, _SHARES.field)


def tolerance_of(tables: CaseTables, field: str) -> Tolerance:
    """Gives the one that the case asks for, or the default."""
    return _asked(tables, field) or Tolerance(_default(field), True)


def _bound(tables: CaseTables, field: str, span: float) -> float:
    tolerance = tolerance_of(tables, field)
    return tolerance.value * span if tolerance.is_share else tolerance.value


def _spans(ranges: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """The components of a stress or a displacement share one span, which reaches to 0."""
    magnitudes = {name: max(abs(low), abs(high)) for name, (low, high) in ranges.items()}
    spans = {name: max(high - low, _SHARES.least_range * magnitudes[name]) for name, (low, high) in ranges.items()}
    for family in (_STRESSES, _DISPLACEMENTS, ("stress_ratio",)):
        members = [name for name in family if name in ranges]
        spans |= {name: max(magnitudes[member] for member in members) for name in members}
    return spans


def _with_floors(problem: Problem, ranges: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    """A body that expands freely has no stress, and one that is held no displacement. Round-off is no range."""
    if not isinstance(von_mises := problem.stepper.outputs.get("von_mises"), Sided) or "von_mises" not in ranges:
        return ranges
    setting = problem.stepper.model.setting
    laws = von_mises.sides.laws
    ends = [dict.fromkeys((T.value, following(STATE).value), number(end)) for end in ranges[STATE]]
    free = [setting.in_the_middle(law.free_strain.substitute(end)) for law in laws for end in ends]
    strain = _SHARES.least_strain * float(np.abs(np.nan_to_num(free)).max())
    size = float((problem.mesh.high - problem.mesh.low).max())
    floors = {"von_mises": strain * min(law.typical for law in laws), "displacement": strain * size}
    return ranges | {name: (0.0, max(ranges[name][1], floor)) for name, floor in floors.items()}


def tolerances(tables: CaseTables, ranges: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """Gives the tolerances of the probes and extremes of the fields that have these least and greatest values.

    The liquid share jumps at a front, so its errors are bounded only if the case asks for that.
    """
    bounds = {name: _bound(tables, name, span) for name, span in _spans(ranges).items()}
    return bounds | ({"liquid": math.inf} if "liquid" in bounds and not _asked(tables, "liquid") else {})


def unnoticed(tables: CaseTables, field: str, ends: tuple[float, float]) -> float:
    """Gives the error of a field that an objective need not see: its tolerance, but no more than the default one."""
    span = _spans({field: ends})[field]
    return min(_bound(tables, field, span), _default(field) * span)


class Tolerances:
    """Lists the quantities of a run with their tolerances. A range covers the run's own and the `truer` figures."""

    def __init__(
        self,
        problem: Problem,
        recorder: Recorder,
        run: Figures,
        truer: Sequence[Figures],
        least_integrals: Mapping[str, float],
    ) -> None:
        self._problem = problem
        self._recorder = recorder
        self._run = run
        self._tables = tables = problem.case.tables
        self._goals: dict[str, Constraint | Objective] = dict(keyed("constraint", tables.constraint))
        self._goals |= dict(keyed("objective", tables.objective))

        def range_of(field: str) -> tuple[float, float]:
            lows, highs = zip(*(figures.range_of(field) for figures in (run, *truer)), strict=True)
            return min(lows), max(highs)

        ranges = {name: range_of(name) for name in recorder.fields.names}
        ranges = _with_floors(problem, ranges)
        self._spans = _spans(ranges)
        self.by_field = tolerances(tables, ranges)
        self.by_field[OBJECTIVE] = _bound(tables, OBJECTIVE, self._size_of_objective(least_integrals))

    def _share(self, field: str) -> float:
        """Gives a field's tolerance as a share of its range, for a quantity of another unit."""
        tolerance = tolerance_of(self._tables, field)
        if tolerance.is_share:
            return tolerance.value
        return tolerance.value / self._spans[field] if self._spans.get(field) else _SHARES.field

    def _field_of(self, goal: Constraint | Objective) -> tuple[str, bool]:
        """Gives the field that a goal looks at, or the loosest of several, and tells if the goal has its unit."""
        if goal.type == "crack":
            return "stress_ratio", "stress_ratio" in self._spans
        gauges = gauges_in(goal.of)  # these count as the state
        field = max(sorted({name[:-1] for name in fields_in(goal.of)} - gauges), key=self._share, default=STATE)
        is_plain = goal.of.operation == "symbol" and goal.type not in ("rate", "integral", *ON_CONTROLS)
        is_plain &= all(kind_of(name).dimension.absolute for name in gauges)
        return field, is_plain and field in self._spans

    def _of_limit(self, index: int, key: str) -> tuple[str, float]:
        field, has_its_unit = self._field_of(self._goals[key])
        if has_its_unit:
            return field, _bound(self._tables, field, self._spans[field])
        below, highest = self._recorder.tables["ranges"][:, index, :2].max(axis=0)
        return field, self._share(field) * max(highest + below, abs(highest), abs(below))

    def unnoticed(self) -> dict[str, float]:
        """Gives the error of each limit that the objective need not see: its tolerance, but at most the default one."""
        errors = {}
        for index, limit in enumerate(self._problem.state_constraints):
            field, tolerance = self._of_limit(index, limit.key)
            errors[limit.key] = tolerance * min(1, _default(field) / self._share(field))
        return errors

    def _size_of_objective(self, least_integrals: Mapping[str, float]) -> float:
        """Each term counts as at least what an error of one tolerance would make of it.

        An objective that could be 0 would otherwise ask for no error at all. A loose field does not loosen it.
        """

        def share(field: str) -> float:
            return min(self._share(field), _default(field))

        floors = dict(least_integrals)
        for misfit in self._recorder.misfits:
            key = misfit.objective.name
            weight, mean = np.abs(misfit.objective.weights @ misfit.table[:, :2])
            if key not in self._goals:  # a measurement, whose chi^2 scatters by more than the 1 that this allows
                floors[key] = 0.5 / _SHARES.objective
            elif weight:
                field, has_its_unit = self._field_of(self._goals[key])
                distance = share(field) * (self._spans[field] if has_its_unit else mean / weight)
                floors[key] = weight * distance**2 / 2
        of_limits = self.unnoticed()
        for limit in self._problem.state_constraints:
            if limit.weight:
                floors[limit.key] = max(limit.weight * of_limits[limit.key], floors.get(limit.key, 0.0))
        return float(sum(max(abs(term), floors.get(key, 0.0)) for key, term in self._run.terms.items()))

    def _each(self) -> Iterator[tuple[Quantity, float]]:
        fields = self._recorder.fields.names
        yield Quantity(Kind.OBJECTIVE, OBJECTIVE, OBJECTIVE), self.by_field[OBJECTIVE]
        for probe in self._problem.probes.names:
            for field in fields:
                yield Quantity(Kind.PROBE, probe if field == STATE else f"{probe}.{field}", field), self.by_field[field]
        for field in fields:
            for end in ENDS[field in _MAGNITUDES :]:
                yield Quantity(Kind.EXTREME, f"{field}.{end}", field), self.by_field[field]
        for index, limit in enumerate(self._problem.state_constraints):
            field, tolerance = self._of_limit(index, limit.key)
            yield Quantity(Kind.LIMIT, limit.key, field), tolerance

    def by_quantity(self) -> Mapping[Quantity, float]:
        return dict(self._each())
