"""Runs of the model at points of the distribution, each cut down to a size that does not depend on the grids."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Scenarios, for_figures
from hpcocp.discrete.shared.sweeps import Lifted
from hpcocp.errors import Breakdown, StepFailure
from hpcocp.expr.arrays import Array
from hpcocp.functional.swept import SweptFunctional, SweptState
from hpcocp.goals.places import Nodes
from hpcocp.goals.state_constraints import ABSENT, TOLERANCE, Excess, StateConstraint
from hpcocp.output.recorders.probes import ProbeValues
from hpcocp.physics.term import Point
from hpcocp.runtime.activity import shown_as
from hpcocp.stepping.solution import state_path
from hpcocp.store.survey_runs import SurveyRuns
from hpcocp.studies.accuracy.rounds import Round, in_rounds
from hpcocp.studies.replay import carried

_MOST_DOUBT = 5 * TOLERANCE  # a run on the shared basis whose error may be larger is made with the full model
_WINDOWS = 200  # in time
_PATCHES = {1: 128, 2: 14, 3: 6}  # along each axis, by the number of axes that a place extends along


class LimitResponse(NamedTuple):
    """How a run stands to one limit.

    The worst excess has a kink wherever another place or time takes over, and the `excesses` of each do not.
    """

    excesses: Array  # the greatest in each window of time and patch of space; ABSENT where there is none
    violation: float  # as a share of its scale
    scale: float  # that of the worst excess
    own_time: float = np.nan  # its time, if only this scenario has a node there


class Response(NamedTuple):
    """What one run gives."""

    terms: dict[str, float]  # of the objective
    limits: dict[str, LimitResponse]
    probes: dict[str, Array]  # the columns of probes.csv

    def arrays(self) -> dict[str, Array]:
        """Gives it as a file holds it."""
        arrays = {f"terms/{key}": np.asarray(value) for key, value in self.terms.items()}
        for key, limit in self.limits.items():
            arrays |= {f"{field}/{key}": np.asarray(value) for field, value in limit._asdict().items()}
        return arrays | {f"probes/{name}": column for name, column in self.probes.items()}

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> Self:
        parts: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, array in arrays.items():
            part, _, key = name.partition("/")
            parts[part][key] = array if array.ndim else array.item()
        fields = [parts[field] for field in LimitResponse._fields]
        limits = {key: LimitResponse(*(field[key] for field in fields)) for key in fields[0]}
        return cls(parts["terms"], limits, parts["probes"])


def _patches(limit: StateConstraint) -> tuple[Array, int]:
    """Numbers the boxes of a grid over its place, each side apart. Gives that of each entry, and their count."""
    team = limit.team
    points = limit.place.points
    if not isinstance(limit.place, Nodes):  # the first rank holds all sums
        return np.arange(limit.size), limit.total_size
    low, high = team.min(points.min(axis=0, initial=np.inf)), team.max(points.max(axis=0, initial=-np.inf))
    axes = np.flatnonzero(high - low > 1e-9 * np.max(high - low))
    shape = (_PATCHES.get(len(axes), 1),) * len(axes)
    # The factor keeps the boxes' faces off the nodes of a regular mesh, where round-off would decide.
    boxes = ((points - low)[:, axes] / (high - low)[axes] * shape * 0.99973).astype(int)
    of_node = boxes @ np.cumprod([1, *shape])[:-1].astype(int)
    count = int(np.prod(shape))
    sides = limit.total_size // team.sum(limit.place.count)
    return np.concatenate([of_node + side * count for side in range(sides)]), sides * count


def _on_arrival(problem: Problem, state: SweptState, excess: Excess) -> Iterator[tuple[slice, Array, Array]]:
    """A bound holds too for a stage at the moment that it arrives. Yields those excesses as `Excess.blocks` does."""
    limit, recurrence = excess.constraint, state.recurrence
    for m in problem.stepper.arrivals if limit.kind in ("maximum", "minimum") and limit.is_on_state else ():
        for node in filter(None, limit.within(m)[:1]):
            arrived = recurrence.activated(m, state_path(problem.scheme, state.levels.read).read(m))
            offsets = limit.offsets(node)
            values = limit.values(node, limit.field(node, (arrived, arrived), recurrence.u)) - offsets
            yield slice(node, node + 1), values[None], np.maximum(np.abs(offsets), excess.least_scale or 1)[None]


def _limit_response(problem: Problem, state: SweptState, excess: Excess, nominal_times: Array) -> LimitResponse:
    limit = excess.constraint
    patches, count = _patches(limit)
    order = np.argsort(patches, kind="stable")
    present, firsts = np.unique(patches[order], return_index=True)
    windows = min(len(nominal_times), _WINDOWS)
    window_of = np.searchsorted(nominal_times[:-1], limit.times) * windows // len(nominal_times)
    greatest = np.full((windows, count), ABSENT)
    worst, violation = (-np.inf, 1.0, 0.0), -np.inf
    for nodes, values, scales in itertools.chain(excess.blocks(), _on_arrival(problem, state, excess)):
        if limit.size:
            by_patch = np.maximum.reduceat(values[:, order], firsts, axis=1)
            np.maximum.at(greatest, (window_of[nodes, None], present), by_patch)
            place = np.unravel_index(np.argmax(values), values.shape)
            worst = max(worst, (float(values[place]), float(scales[place]), float(limit.times[nodes][place[0]])))
            violation = max(violation, np.max(values / scales))
    _, scale, time = limit.team.comm.allreduce(worst, op=max)
    own_time = np.nan if time in nominal_times else time
    return LimitResponse(limit.team.max(greatest), float(limit.team.max(violation)), scale, own_time)


def _probe_columns(problem: Problem, state: SweptState) -> dict[str, Array]:
    if not problem.probes.names:
        return {}
    stepper, nodes = problem.stepper, problem.scheme.nodes
    path = state_path(problem.scheme, state.levels.read)
    probes = ProbeValues(problem.probes, stepper, nodes)
    for node, (t, piece) in enumerate(zip(nodes.tolist(), path.piece_of(nodes).tolist(), strict=True)):
        at = Point(path.at(t, piece), state.recurrence.u, piece, t)
        fields = {name: output.value(at) for name, output in stepper.outputs.items()}
        probes.record(node, at, fields, stepper.model.setting.activation.at(t))
    shared = np.isin(nodes, (problem.coarser or problem.scheme).nodes)
    return {name: column[shared] for name, column in probes.columns().items() if name != "t"}


class Model:
    """The scenarios under one control, which `controls_on` gives for each of them. Finished runs are `saved`."""

    def __init__(
        self, scenarios: Scenarios, controls_on: Callable[[Problem], Array], saved: SurveyRuns | None = None
    ) -> None:
        self._scenarios = scenarios
        self.controls_on = controls_on
        self._saved = saved
        self._runs = 0
        self.has_doubted = False  # whether this group has left the shared basis for a run
        self._times: Mapping[str, Array] = {c.key: c.times for c in scenarios.nominal.state_constraints if not c.weight}

    def _response_of(self, problem: Problem, state: SweptState, terms: dict[str, float]) -> Response:
        limits = {
            key: _limit_response(problem, state, excess, self._times[key])
            for excess in state.excesses
            if (key := excess.constraint.key) in self._times
        }
        return Response(terms, limits, _probe_columns(problem, state))

    def _response(self, point: Array) -> Response:
        scenarios = self._scenarios
        with scenarios.on_trial(point, lean=not scenarios.nominal.probes.names) as problem:
            sweeps = for_figures(problem).sweeps(scenarios.scratch)
            functional = SweptFunctional(
                problem.applied_controls, sweeps, problem.objectives, problem.state_constraints
            )
            return self._response_of(problem, *functional.itemise(self.controls_on(problem)))

    def _projected(self, point: Array) -> tuple[Response | None, bool]:
        """Gives the response on the shared basis, if that serves this scenario, and whether it may be trusted."""
        scenarios = self._scenarios
        with suppress(Breakdown), scenarios.sharing.building(), scenarios.on_trial(point) as problem:
            goals = problem.objectives, problem.state_constraints
            if functional := scenarios.sharing.functional(problem, problem.applied_controls, *goals):
                state, terms = functional.itemise(self.controls_on(problem))
                assert isinstance(state.levels, Lifted)
                return self._response_of(problem, state, terms), state.levels.doubt <= _MOST_DOUBT
        return None, False

    def compared(self, points: Array, matters: Callable[[Response], bool]) -> list[tuple[Response, Response] | None]:
        """Gives rank 0 the projected response and the full one at each point, if the first `matters` or is in doubt."""
        groups = self._scenarios.groups
        pairs: dict[int, tuple[Response, Response] | None] = {}
        with groups.apart(), shown_as(groups, "check of the shared basis"):
            for job, point in groups.in_turn(dict(list(enumerate(points))[groups.index :: groups.count])):
                projected, is_trusted = self._projected(point)
                pairs[job] = None
                if projected and (matters(projected) or not is_trusted):
                    pairs[job] = projected, self._response(point)
        return groups.collected(pairs, everywhere=False)

    def _has_solution_on_shorter_steps(self, point: Array, step: int, most_splits: int = 2) -> bool:
        with self._scenarios.on_trial(point) as problem:
            values = problem.controls.unpack(self.controls_on(problem))
            grids = problem.discretisation

            def sweep(planned: Round, _: None) -> None:
                finer = problem.on(planned.discretisation)
                finer.reduced(self._scenarios.scratch).simulate(carried(problem, values, finer))

            if grids.nodes is not None:
                with suppress(Breakdown):
                    within = self._scenarios.nominal.scheme.steps_of(grids.nodes)
                    first = Round(grids.split(np.where(within == step, 4, 1)))
                    in_rounds(problem.team, first, sweep, most_splits=most_splits)
                    return True
        return False

    def _saved_response(self, point: Array) -> Response | None:
        """A run on a large mesh may take an hour, so each is saved as soon as it is made. A projected one is not.

        It gives None if the model has no solution there, as when a reaction runs away.
        """
        if self._scenarios.sharing.model:
            projected, is_trusted = self._projected(point)
            if is_trusted:
                return projected
            self.has_doubted = True
        try:
            response = self._response(point)
        except Breakdown as failure:
            if isinstance(failure, StepFailure) and self._has_solution_on_shorter_steps(point, failure.step):
                raise  # so that the step is split for all scenarios
            return None
        team = self._scenarios.groups.team
        with team.together():
            if self._saved and team.rank == 0:
                self._saved.save(point, response.arrays())
        return response

    def responses(self, points: Array) -> list[Response | None]:
        """Runs it at these points, which the groups take in turn. Only rank 0 is sure to get the responses."""
        groups = self._scenarios.groups
        known: dict[int, Response | None] = {}
        if self._saved and groups.world.rank == 0:
            known = {job: Response.of(arrays) for job, at in enumerate(points) if (arrays := self._saved.load(at))}
        missing = groups.world.broadcast([job for job in range(len(points)) if job not in known])
        with groups.apart():
            for job, point in groups.in_turn({job: points[job] for job in missing[groups.index :: groups.count]}):
                with shown_as(groups, f"survey, run {self._runs + job + 1}"):
                    known[job] = self._saved_response(point)
        self._runs += len(points)
        return groups.collected(known, everywhere=False)
