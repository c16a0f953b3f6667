"""The linearisation of several scenarios: the mean of their Hessians, and the rows of each.

Each scenario is linearised by whichever Hessian suits it, and carries a state of its own from leg to leg. All those
states answer the same controls, so together they span few more directions than one does. The joint legs carry these.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np

from hpcocp.control.timing import CarriedTiming
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.scenarios import ScenarioFunctional, ScenarioStates
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.entry import Hessian, Linearisations
from hpcocp.hessians.full_model import PROJECTED_TANGENTS
from hpcocp.hessians.krylov_newton import KRYLOV
from hpcocp.hessians.linearisation import IN_STEP, Linearisation, Wanted
from hpcocp.qp.condensed import CondensedHessian, Leg
from hpcocp.qp.widening import leg_of_each
from hpcocp.store.trajectory import Recording

READY_MADE = "ready-made linearisations"  # a structure may keep a function under this key that stands in for KRYLOV's
_MOST_IN_ONE_LEG = 3000  # values of the controls: each Newton system of the quadratic program is then a dense one
_SOURCE = "linearisations"  # the key under which a scenario keeps its own


class _Source:
    """The linearisations of one scenario, by the first of these `hessians` that pays, and then by the next."""

    def __init__(self, reduced: ReducedFunctional, hessians: Sequence[Hessian]) -> None:
        kept = structure_of(reduced).kept
        kept[IN_STEP] = True
        chosen = _chosen(reduced, hessians)
        first = [kept[READY_MADE]] if READY_MADE in kept and KRYLOV in chosen else []
        makers = chain(first, (hessian.for_sqp for hessian in chosen))
        self._later: Iterator[Linearisations] = (make(reduced) for make in makers if make)
        self._source = next(self._later)

    def at(self, state: State) -> Linearisation:
        return self._source.at(state)

    def improve(self, state: State) -> bool:
        if self._source.improve(state):
            return True
        successor = next(self._later, None)
        self._source = successor or self._source
        return successor is not None


def _chosen(reduced: ReducedFunctional, hessians: Sequence[Hessian]) -> list[Hessian]:
    """Gives those that pay, or else the last one, if it can serve. Many values need the same legs in all."""
    if reduced.team.sum(reduced.controls.size) > _MOST_IN_ONE_LEG:
        if any(isinstance(block.timing, CarriedTiming) for block in reduced.controls.blocks):  # it has a single leg
            return []
        return [hessian for hessian in (KRYLOV, PROJECTED_TANGENTS) if not hessian.objection(reduced)]
    paying = [hessian for hessian in hessians if not hessian.objection(reduced)]
    return paying or [hessian for hessian in hessians[-1:] if not hessian.refusal(reduced)]


def _directions(transitions: Array, sizes: Array, negligible: float = 1e-11) -> tuple[Array, Array]:
    """Gives orthonormal columns that span what a leg can carry on, and how far the controls reach along each.

    The first entries of its z have these `sizes`. The others are controls, whose units must not matter.
    """
    lengths = np.linalg.norm(transitions[:, len(sizes) :], axis=0)
    weights = np.append(sizes, np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0))
    directions, reach, _ = np.linalg.svd(transitions * weights, full_matrices=False)
    kept = reach > negligible * reach.max(initial=0)
    return directions[:, kept], reach[kept]


class _Joined:
    """A scenario's linearisation within the joint legs. `maps` lead from a joint leg's z to what its own legs carry."""

    def __init__(self, linearisation: Linearisation) -> None:
        self.linearisation = linearisation
        self.legs = linearisation.hessian.legs
        self.maps: list[Array] = []
        self._columns: list[Array] = []  # of each own leg's controls, in that z
        self.carried = np.zeros((0, 0))  # the map to what its next leg carries

    def in_joint(self, index: int, rows: Array) -> Array:
        """Turns derivatives by the z of one of its legs into those by the joint leg's."""
        carried = self.maps[index]
        joint: Array = rows[:, : len(carried)] @ carried
        joint[:, self._columns[index]] += rows[:, len(carried) :]
        return joint

    def advance(self, count: int, columns: Array, total: Array, share: float) -> None:
        """Takes `count` legs into the joint one, which has the controls in these `columns`, and its Hessian `total`."""
        self.carried = np.pad(self.carried, ((0, 0), (0, len(total) - self.carried.shape[1])))
        for index in range(len(self.maps), len(self.maps) + count):
            leg = self.legs[index]
            self.maps.append(self.carried)
            self._columns.append(columns[leg.places])
            if share:
                total += self.in_joint(index, self.in_joint(index, share * leg.hessian).T)
            self.carried = self.in_joint(index, leg.transition)


class ScenarioLinearisation:
    """The Linearisation of all scenarios, from this group's `own`. If their legs differ, it has a single one."""

    def __init__(self, reduced: ScenarioFunctional, own: dict[int, Linearisation]) -> None:
        self._reduced = reduced
        self.own = own
        self._joined = {index: _Joined(linearisation) for index, linearisation in own.items()}
        layouts = reduced.groups.collected(
            {index: (leg_of_each(each.legs), [leg.places for leg in each.legs]) for index, each in self._joined.items()}
        )
        homes, by_leg = layouts[0]
        self._in_step = all(np.array_equal(homes, other) for other, _ in layouts)
        self.hessian = CondensedHessian(list(self._legs(by_leg if self._in_step else [np.concatenate(by_leg)])))

    def _legs(self, by_leg: Sequence[Array]) -> Iterator[Leg]:
        reduced, groups = self._reduced, self._reduced.groups
        sizes = np.zeros(0)  # of the carried entries
        columns = np.zeros(sum(map(len, by_leg)), int)
        for places in by_leg:
            columns[places] = len(sizes) + np.arange(len(places))
            total = np.zeros((len(sizes) + len(places),) * 2)
            for index, each in self._joined.items():
                each.advance(1 if self._in_step else len(each.legs), columns, total, reduced.scenarios[index].share)
            total = groups.sum(total)
            if places is by_leg[-1]:
                yield Leg(places, total, total[:0])
                return
            parts = groups.collected({index: each.carried for index, each in self._joined.items()})
            transitions = np.vstack(parts)
            directions, sizes = reduced.team.on_root(partial(_directions, transitions, sizes))
            by_scenario = np.split(directions, np.cumsum([len(part) for part in parts]))
            for index, each in self._joined.items():
                each.carried = by_scenario[index]
            yield Leg(places, total, directions.T @ transitions)

    def changes(self, step: Array) -> Callable[[int, slice], Array]:
        places = self._reduced.places
        limited = {index for index, _ in places}
        own = {index: linearisation.changes(step) for index, linearisation in self.own.items() if index in limited}

        def of_excesses(constraint: int, nodes: slice) -> Array:
            index, place = places[constraint]
            return own[index](place, nodes) if index in own else np.zeros((nodes.stop - nodes.start, 0))

        return of_excesses

    def rows(self, wanted: Wanted) -> Iterator[tuple[int, int, int, Array]]:
        places = self._reduced.places
        for index, joined in self._joined.items():
            own = {(places[c][1], node): entries for (c, node), entries in wanted.items() if places[c][0] == index}
            for place, node, leg, rows in joined.linearisation.rows(own):
                yield places.index((index, place)), node, leg * self._in_step, joined.in_joint(leg, rows)


class ScenarioLinearisations:
    """The source of SQP's linearisations. A scenario keeps its own, so a reduced-order model outlasts the search."""

    def __init__(self, hessians: Sequence[Hessian], reduced: ReducedFunctional) -> None:
        assert isinstance(reduced, ScenarioFunctional)
        self._reduced = reduced
        with reduced.groups.apart():
            for index, own in reduced.own.items():
                kept = reduced.scenarios[index].kept
                kept[_SOURCE] = kept.get(_SOURCE) or _Source(own, hessians)
        self._sources: dict[int, _Source] = {index: reduced.scenarios[index].kept[_SOURCE] for index in reduced.own}
        self._last: ScenarioLinearisation | None = None

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        assert isinstance(state, ScenarioStates)
        with self._reduced.groups.apart():
            own = {index: source.at(state.own[index]) for index, source in self._sources.items()}
        if self._last is None or self._reduced.team.any([own[index] is not self._last.own[index] for index in own]):
            self._last = ScenarioLinearisation(self._reduced, own)
        return self._last

    def improve(self, state: State) -> bool:
        assert isinstance(state, ScenarioStates)
        return any(self._reduced.each(lambda index, _: self._sources[index].improve(state.own[index])))


def _obstacle(hessians: Sequence[Hessian], reduced: ReducedFunctional) -> str | None:
    if not isinstance(reduced, ScenarioFunctional):
        return "there are no scenarios"
    too_many = (
        f"the scenarios' Hessian of {reduced.team.sum(reduced.controls.size):,} control values would take too long"
    )
    reasons = reduced.each(lambda _, own: None if _chosen(own, hessians) else hessians[-1].refusal(own) or too_many)
    return next(filter(None, reasons), None)


def of_scenarios(table: Sequence[Hessian]) -> Hessian:
    """Gives the entry that linearises each scenario by one of the others in the `table`."""
    hessians = [hessian for hessian in table if hessian.for_sqp]
    return Hessian(
        "scenarios",
        "each scenario has a linearisation of its own",
        memory=lambda reduced: 8.0 * 6 * min(reduced.team.sum(reduced.controls.size), _MOST_IN_ONE_LEG) ** 2,
        obstacle=partial(_obstacle, hessians),
        needs_structure=False,
        for_sqp=partial(ScenarioLinearisations, hessians),
    )
