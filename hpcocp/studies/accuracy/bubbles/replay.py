"""The replay with bubbles. Its goals and recorders know linear functions alone, so each is shown one that stands in."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hpcocp.case.case import keyed
from hpcocp.case.schema.gauges import gauges_in, kind_of
from hpcocp.case.schema.values import MECHANICS_FIELDS
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.site import where
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE
from hpcocp.expr.pointwise import fields_in
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.fem.sampling import Sampler
from hpcocp.fem.subdivision import sharp_parts
from hpcocp.goals.places import Nodes
from hpcocp.goals.readings import LaggingChiSquared
from hpcocp.goals.state_constraints import StateConstraint
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.checks.maximum_principle import SIDES
from hpcocp.physics.materials import entries
from hpcocp.physics.term import STATE, Map, Point
from hpcocp.physics.variables import variables_of
from hpcocp.stepping.wrappers.sensors import Lagging
from hpcocp.studies.accuracy.bubbles.edges import Edges
from hpcocp.studies.accuracy.bubbles.steps import Corrected
from hpcocp.studies.accuracy.figures import ENDS, Figures, Replay

StandIn = Callable[[Array, Array], Array]  # from v and w to what v must gain, for one who looks at it in one way


def escapes_bubbles(problem: Problem) -> bool:
    """Tells if neither bubbles nor the previous degree see the error.

    They know no waves, and take the cells' shape, their layers and the fields of other files as the run does.
    """
    setting = problem.stepper.model.setting
    has_layers = any(sharp_parts(k) for tensor, _ in setting.materials.conductivity for k in entries(tensor))
    has_other_file = any(field.file != setting.tables.mesh.file for field in problem.case.fields.values())
    lacks_curves = problem.mesh.part.bulges is not None and not problem.mesh.is_curved
    carries = any(variable.carried for variable in variables_of(setting))
    mechanics = setting.tables.mechanics
    is_lowest = mechanics is not None and mechanics.degree == 1
    read = {name[:-1] for table in setting.tables.measurement for name in fields_in(table.of)}
    reads_others = not read <= {STATE, *MECHANICS_FIELDS}  # those fields have no bubbles for a sensor to see
    gauges = (name for goal in (*setting.tables.objective, *setting.tables.constraint) for name in gauges_in(goal.of))
    is_gauged = not all(kind_of(name).of_flow for name in gauges)  # a gauge reads the run's own cells
    is_gauged |= any(pipe.is_automatic and not pipe.wall for pipe in setting.tables.pipe)  # and so does such a film
    of_fields = carries or is_lowest or reads_others or is_gauged
    return problem.stepper.model.second_order or has_layers or has_other_file or lacks_curves or of_fields


def _curvatures(problem: Problem) -> sparse.csr_array:
    """Gives the rows that take a nodal field to what its interpolant misses at the probes.

    That is read off the parabola which fits the nodes of the cells about a probe's own.
    """
    space, probes = problem.space, problem.probes
    points = space.points[: space.size, space.mesh.part.axes]
    rows = []
    for index, centre in enumerate(probes.points[:, space.mesh.part.axes]):
        weights = probes.sample.matrix[[index]].toarray()[0]
        cells = space.with_ghosts(weights).astype(bool)[space.cell_nodes].any(axis=1)
        nodes = space.owned_nodes(space.mesh.everywhere.take(cells))
        offsets = points[nodes] - centre
        linear = np.column_stack([np.ones(len(nodes)), offsets / space.team.max(np.abs(offsets).max(initial=0))])
        first, second = np.triu_indices(linear.shape[1])
        powers = linear[:, first] * linear[:, second]
        missed = (first + second == 0) - space.team.sum(weights[nodes] @ powers)
        row = powers @ np.linalg.pinv(space.team.sum(powers.T @ powers), 1e-8, hermitian=True) @ missed
        rows.append(sparse.csr_array((row, nodes, [0, len(nodes)]), shape=(1, space.size)))
    return sparse.csr_array(sparse.vstack(rows))


class _Shifted:
    """A goal's observable, which sees the state with a stand-in for the bubbles. It has no derivatives."""

    def __init__(self, observable: Map, stand_in: StandIn, times: Array) -> None:
        self.stand_in = stand_in
        self.gains: list[Array] = []  # at the two levels of the last step
        self._observable = observable
        self._times = times

    def value(self, at: Point) -> Array:
        ends = self._times[at.step : at.step + 2]
        new = np.interp(at.t, ends, [0, 1]) if ends[0] < ends[1] else 1
        x = at.x.copy()
        x[: len(self.gains[0])] += (1 - new) * self.gains[0] + new * self.gains[-1]
        return self._observable.value(at._replace(x=x))


class _Observer:
    """Notes what the bubbles add to the histories of the state, and lets the problem's goals see them."""

    def __init__(self, problem: Problem, edges: Edges) -> None:
        self._problem = problem
        self._edges = edges
        self._at_probes = Sampler(edges.quadratic, problem.probes.points[:, problem.mesh.part.axes])
        places = [problem.mesh.everywhere, *problem.sets.values()]
        self._sets = [(problem.space.owned_nodes(on), edges.as_peaks(on), self._masses(on)) for on in places]
        self._shifted = self._shift_goals()
        self._rows: list[Array] = []  # for each level
        self._gains: list[Array] = []
        self._others = [name for name in problem.stepper.outputs if name not in (STATE, *MECHANICS_FIELDS)]
        self._curvatures = _curvatures(problem) if self._others and problem.probes.names else None
        self.update(np.zeros(problem.space.size), np.zeros(edges.quadratic.size))

    def _masses(self, patch: Patch) -> Array:
        return assemble_load(self._edges.quadratic, [Integrand(ONE, patch)], {})

    def _as_probes(self, close: float = 1e-3) -> StandIn:
        """Gives the least linear function with the bubbles' values at the probes. Those that are `close` share one."""
        rows = self._problem.probes.sample.matrix
        inverse = np.linalg.pinv(self._problem.team.sum((rows @ rows.T).toarray()), close, hermitian=True)
        return lambda state, bubbles: rows.T @ (inverse @ self._at_probes(bubbles))

    def _as_means(self, patch: Patch) -> StandIn:
        means = self._edges.as_means(self._masses(patch))
        return lambda state, bubbles: means(bubbles)

    def _shift_goals(self) -> list[_Shifted]:
        problem = self._problem
        setting = problem.stepper.model.setting
        tables: dict[str, Any] = dict(keyed("objective", problem.case.tables.objective))
        tables |= dict(keyed("constraint", problem.case.tables.constraint))
        as_probes = self._as_probes() if problem.probes.names else lambda state, bubbles: 0 * state
        shifted = []
        goal: Any
        for goal in (*problem.objectives, *problem.state_constraints):
            key = goal.key if isinstance(goal, StateConstraint) else goal.name
            on = where(setting, problem.probes.names, key, tables[key]) if key in tables else []
            if not isinstance(on, Patch):
                stand_in = as_probes
            elif isinstance(goal, StateConstraint) and isinstance(goal.place, Nodes):
                stand_in = self._edges.as_peaks(on)
            else:
                stand_in = self._as_means(on)
            goal.observable = _Shifted(goal.observable, stand_in, problem.scheme.level_times)
            if isinstance(goal, LaggingChiSquared):
                goal.sensor.observable = goal.observable
            shifted.append(goal.observable)
        return shifted

    def update(self, state: Array, bubbles: Array) -> None:
        """Hears of new bubbles. A row has their values at the probes, and then each set's min, mean and max."""
        team = self._problem.team
        row = list(self._at_probes(bubbles))
        for nodes, as_peaks, masses in self._sets:
            both = np.array([state, state + as_peaks(state, bubbles)])[:, nodes]
            linear, quadratic = team.max((both[..., None] * SIDES).max(axis=1, initial=-np.inf))
            low, high = SIDES * (quadratic - linear)
            total, measure = team.sum([masses @ bubbles, masses.sum()])
            row += [low, total / measure, high]
        self._row = np.array(row)
        self._gains = [goal.stand_in(state, bubbles) for goal in self._shifted]

    def next_level(self, at: Point) -> None:
        """The other fields have no bubbles. A level's row ends with what each of them misses at the probes."""
        row = self._row
        if self._curvatures is not None:
            missed = [self._curvatures @ self._problem.stepper.outputs[name].value(at) for name in self._others]
            row = np.append(row, self._problem.team.sum(missed))
        self._rows.append(row)
        for goal, gain in zip(self._shifted, self._gains, strict=True):
            goal.gains = [*goal.gains[-1:], gain]

    def completed(self, figures: Figures) -> Figures:
        """Adds the bubbles to the histories. Where they meet a stage that has not arrived, those are NaN already."""
        problem = self._problem
        times = problem.scheme.level_times[: len(self._rows)]
        histories = (np.interp(figures.nodes, times, column) for column in np.transpose(self._rows))
        probes = {name: figures.probes[name] + next(histories) for name in problem.probes.names}
        low, _, high = (next(histories) for _ in range(3))
        extremes = {}
        for end, gain in zip(ENDS, (-low, high), strict=True):
            worst = figures.extremes[f"{STATE}.{end}"]
            extremes[f"{STATE}.{end}"] = worst._replace(heights=worst.heights + gain)
        sets = {name: history + next(histories) for name, history in figures.sets.items()}
        for name in (f"{probe}.{field}" for field in self._others for probe in problem.probes.names):
            probes[name] = figures.probes[name] + next(histories) * (figures.probes[name] != 0)
        return replace(
            figures, probes={**figures.probes, **probes}, extremes={**figures.extremes, **extremes}, sets=sets
        )


class _Observed(Corrected):
    """Tells its observer of each level."""

    def __init__(self, problem: Problem, u: Array, edges: Edges) -> None:
        super().__init__(problem, problem.recurrence(u), edges)
        self.observer = _Observer(problem, edges)
        self.updated = self.observer.update
        self._lagging = Lagging(self.inner)

    def start(self) -> Array:
        level = super().start()
        self.observer.next_level(Point(level, self.u))
        return level

    def step(self, m: int, x: Array) -> Array:
        level = super().step(m, x)
        self.observer.next_level(Point(level, self.u, m, self.stepper.scheme.level_times[m + 1]))
        return self._lagging.fill(m, x, level)  # again, now that the sensors see the new bubbles


class BubbleReplay(Replay):
    """Replays a problem of degree 1, with figures near those of degree 2. Its goals serve nothing else afterwards."""

    def __init__(self, problem: Problem, u: Array, *others: Any) -> None:
        recurrence = _Observed(problem, u, Edges(problem.space))
        super().__init__(problem, u, *others, recurrence=recurrence)  # type: ignore[misc]
        self.figures = recurrence.observer.completed(self.figures)
