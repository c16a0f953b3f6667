"""What a run shows on one pair of grids, and the replay that finds it on others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from hpcocp.discrete.march import March
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.functional.structure import terms_of
from hpcocp.output.recorders.misfit import Measurements, Readings
from hpcocp.output.recorders.recorder import Recorder
from hpcocp.physics.checks.maximum_principle import SIDES
from hpcocp.physics.term import STATE
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.solution import Solution
from hpcocp.store.trajectory import Recording

ENDS = ("min", "max")
NumberAt = tuple[str | int, ...]  # the keys that lead to a number in the summary
Watcher = Callable[[int, Array], None]
COMPARED = ("peaks", "energy", "distances", "lifts", "heaters", "pipes", "measurements")
_NOT_COMPARED = ("time", "peak_time", "point", "on", "rows", "outside", "sigma", "error", "path", "diameter")


class Worst(NamedTuple):
    """An extreme or a limit: the greatest of its `heights`, which are NaN at the time nodes where it does not look.

    At each time node its value is offset + sign * height.
    """

    heights: Array
    point: Array
    sign: int = 1
    offsets: Array | float = 0.0
    doubt: float = 0.0  # by how much the greatest height may be too great, for all that any cells show

    @property
    def height(self) -> float:
        return float(np.nanmax(self.heights))

    @property
    def value(self) -> float:
        return float((self.offsets + self.sign * self.heights)[np.nanargmax(self.heights)])

    def gathered(self, own: Array, nodes: Array) -> Array:
        """Moves the heights from its `own` nodes to others. A time between two of those stands at the later."""
        heights = np.full(len(nodes), -np.inf)
        np.fmax.at(heights, np.searchsorted(nodes[:-1], own), self.heights)
        return heights

    def rounded(self, nodes: Array, even: float = 2.0) -> "Worst":
        """Raises a smooth peak to the vertex of its parabola, which lies between two nodes.

        A peak is smooth if the curvatures beside it are within the factor `even` of its own. A kink's are not.
        """
        top = int(np.nanargmax(self.heights))
        if not 2 <= top < len(nodes) - 2:
            return self
        times, heights = nodes[top - 2 : top + 3], self.heights[top - 2 : top + 3]
        slopes = np.diff(heights) / np.diff(times)
        bends = -np.diff(slopes) / (times[2:] - times[:-2])  # height = peak - bend * (t - its time)^2
        if not (bends.min() > 0 and bends.max() < even * bends.min()):
            return self
        slope = slopes[1] - bends[1] * (times[2] - times[1])
        return self._replace(heights=self.heights + (np.arange(len(nodes)) == top) * slope**2 / (4 * bends[1]))


@dataclass(frozen=True, eq=False)
class Figures:
    """A run's figures, the same on every rank. Its histories are at the `nodes`, in the steps' own time."""

    nodes: Array
    terms: Mapping[str, float]  # of the objective
    probes: Mapping[str, Array]  # as in probes.csv
    extremes: Mapping[str, Worst]  # by FIELD.min and FIELD.max
    limits: Mapping[str, Worst]  # by key; their heights are excesses
    sets: Mapping[str, Array]  # as in sets.csv
    summary: Mapping[str, Any]
    residuals: Array  # of the measurements, over their sigmas
    readings: Mapping[str, Readings]  # by probe

    @classmethod
    def of(cls, problem: Problem, recorder: Recorder, terms: Mapping[str, float]) -> Self:
        """Gathers them, once all steps are recorded."""
        columns = recorder.columns()
        probes, sets = ({n: c for n, c in columns[file].items() if n != "t"} for file in ("probes.csv", "sets.csv"))
        measurements = Measurements(problem.case, recorder.misfits)
        summary = recorder.summary() | {"measurements": measurements.summary()}
        extremes = dict(_extremes(recorder, columns["range.csv"]))
        limits = dict(_limits(problem, recorder, columns["constraints.csv"]))
        of_fit = measurements.residuals(), measurements.by_probe()
        return cls(problem.scheme.nodes, terms, probes, extremes, limits, sets, summary, *of_fit)

    @property
    def objective(self) -> float:
        return sum(self.terms.values())

    def range_of(self, field: str) -> tuple[float, float]:
        return self.extremes[f"{field}.min"].value, self.extremes[f"{field}.max"].value

    def numbers(self) -> dict[NumberAt, float]:
        """Gives the summary's numbers that have an error, but no tolerance of their own."""
        compared = {name: self.summary[name] for name in COMPARED} | {"objective_terms": self.terms}
        return dict(_numbers(compared, ()))

    def rounded(self) -> Self:
        """Gives the extremes and the limits their peaks between the time nodes."""
        extremes, limits = (
            {name: worst.rounded(self.nodes) for name, worst in table.items()} for table in (self.extremes, self.limits)
        )
        return replace(self, extremes=extremes, limits=limits)

    def clipped(self, problem: Problem, low: float, high: float) -> Self:
        """Moves the values of the state into a range that the true one is known to keep."""

        def within(worst: Worst) -> Worst:
            values = np.clip(worst.offsets + worst.sign * worst.heights, low, high)
            return worst._replace(heights=worst.sign * (values - worst.offsets))

        names = problem.probes.names
        probes = {name: np.clip(self.probes[name], low, high) for name in names}
        sets = {name: np.clip(history, low, high) for name, history in self.sets.items()}
        extremes = {name: within(self.extremes[name]) for name in (f"{STATE}.{end}" for end in ENDS)}
        bounds = (c.key for c in problem.state_constraints if c.is_on_state and c.kind in ("minimum", "maximum"))
        limits = {key: within(self.limits[key]) for key in bounds}
        peaks = {name: {"min": np.nanmin(probes[name]), "max": np.nanmax(probes[name])} for name in names}
        return replace(
            self,
            probes={**self.probes, **probes},
            extremes={**self.extremes, **extremes},
            limits={**self.limits, **limits},
            sets=sets,
            summary={**self.summary, "peaks": peaks},
        )


def change_about(nodes: Array, limit: str, coarser: Figures, finer: Figures) -> Array:
    """Gives the change of a limit's worst excess about each of the `nodes`. A peak may move to the next one."""

    def worst(figures: Figures) -> Array:
        heights = np.pad(figures.limits[limit].gathered(figures.nodes, nodes), 1, mode="edge")
        return np.asarray(np.max([heights[:-2], heights[1:-1], heights[2:]], axis=0))

    with np.errstate(invalid="ignore"):
        return np.asarray(np.nan_to_num(worst(finer) - worst(coarser), posinf=0, neginf=0))


def _numbers(value: Any, keys: NumberAt) -> Iterator[tuple[NumberAt, float]]:
    if isinstance(value, Mapping | list):
        for key, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
            if isinstance(entry, Mapping) or key not in _NOT_COMPARED:
                yield from _numbers(entry, (*keys, key))
    elif isinstance(value, float | np.ndarray):
        yield keys, float(value)


def _extremes(recorder: Recorder, of_state: Mapping[str, Array]) -> Iterator[tuple[str, Worst]]:
    fields = recorder.fields
    for index, name in enumerate(fields.names):
        for side, (end, sign) in enumerate(zip(ENDS, SIDES.tolist(), strict=True)):
            heights = sign * of_state[end] if name == STATE else fields.table[:, index, side]
            yield f"{name}.{end}", Worst(heights, fields.peaks[index, side, 1:], sign)


def _limits(problem: Problem, recorder: Recorder, columns: Mapping[str, Array]) -> Iterator[tuple[str, Worst]]:
    for index, limit in enumerate(problem.state_constraints):
        sign = -1 if limit.kind == "minimum" else 1
        offsets = columns.get(f"{limit.key}.limit", 0.0)
        worst = recorder.tables["limits"][: len(limit.times), index]
        point = worst[worst[:, 0].argmax(), 3:]
        yield limit.key, Worst(sign * (columns[f"{limit.key}.value"] - offsets), point, sign, offsets)


class Replay:
    """One sweep under the controls `u`, which records the figures alone and writes no results.

    An elastic body is solved for only at the time nodes that are `stressed`, if those are given.
    With `keep`, all `levels` stay on disk. The `watchers` see each level but the first, with its index.
    One that is `checked` also records what the rules of a run look at, such as the state's excursion from its range.
    A `recurrence` takes the place of the problem's own.
    """

    def __init__(
        self,
        problem: Problem,
        u: Array,
        scratch: Path | None,
        stressed: Array | None = None,
        keep: bool = False,
        watchers: Sequence[Watcher] = (),
        checked: bool = False,
        recurrence: Recurrence | None = None,
    ) -> None:
        self.problem = problem
        self.u = u
        march = March(problem, u, scratch, recurrence)
        self.recurrence = march.recurrence
        self.sweeps = problem.sweeps(scratch)
        self.levels: Recording | None = None
        if keep:
            self.levels = self.sweeps.scratch.trajectory(problem.stepper.layout.size).record()
            self.levels.write(0, march.levels[0])
        solution = Solution(march.path, None, None, problem.controls.unpack(u), None)
        self.results = problem.results(solution, None, taking=march.recurrence)
        recorder = self.results.recorder
        if stressed is not None:
            recorder.stressed = stressed
        objectives = [objective.bind(march.recurrence.u) for objective in problem.objectives]
        values = np.zeros(len(objectives))
        record = recorder.record if checked else recorder.record_figures

        def visit(m: int) -> None:
            pair = march.levels[m], march.levels[m + 1]
            values[:] += [objective.value(m, pair) for objective in objectives]
            if m < march.path.pieces:
                record(m)
            if self.levels:
                self.levels.write(m + 1, pair[1])
            for watch in watchers:
                watch(m + 1, pair[1])

        march.run(visit)
        self.terms = recorder.bound_terms() | terms_of(problem.controls, u, objectives, problem.team.sum(values))
        self.figures = Figures.of(problem, recorder, self.terms)
