"""The linearisation of several scenarios: the mean of their Hessians, and the rows of each.

Each scenario is linearised by whichever Hessian suits it. Their legs carry different states, so each is written out in
the controls alone, z_k = P_k u, and the sum is one dense leg.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import ReducedFunctional, State
from hpcocp.functional.scenarios import ScenarioFunctional, ScenarioStates
from hpcocp.hessians.entry import Hessian
from hpcocp.hessians.linearisation import Linearisation, Wanted
from hpcocp.qp.condensed import CondensedHessian, Leg
from hpcocp.store.trajectory import Recording

_MOST_VALUES = 3000  # of the controls: each Newton system of the quadratic program is a dense one
_SOURCE = "linearisations"  # the key under which a scenario keeps its own


class _WrittenOut:
    """A scenario's linearisation, with the `maps` P_k from all controls to each leg's z."""

    def __init__(self, linearisation: Linearisation) -> None:
        self.linearisation = linearisation
        size = linearisation.hessian.size
        self.maps = []
        carried = np.zeros((0, size))
        for leg in linearisation.hessian.legs:
            self.maps.append(carried)
            carried = self.in_controls(len(self.maps) - 1, leg.transition)

    def in_controls(self, index: int, rows: Array) -> Array:
        """Turns derivatives by the z of one leg into those by all controls."""
        carried = self.maps[index]
        whole: Array = rows[:, : len(carried)] @ carried
        whole[:, self.linearisation.hessian.legs[index].places] += rows[:, len(carried) :]
        return whole

    def add_hessian(self, total: Array, share: float) -> None:
        for index, leg in enumerate(self.linearisation.hessian.legs):
            total += self.in_controls(index, self.in_controls(index, share * leg.hessian).T)


class _Source:
    """The linearisations of one scenario, by the first of these `hessians` that pays, and then by the next."""

    def __init__(self, reduced: ReducedFunctional, hessians: Sequence[Hessian]) -> None:
        self._later = (hessian.for_sqp(reduced) for hessian in _chosen(reduced, hessians) if hessian.for_sqp)
        self._source = next(self._later)
        self._last: _WrittenOut | None = None

    def at(self, state: State) -> _WrittenOut:
        linearisation = self._source.at(state)
        if self._last is None or self._last.linearisation is not linearisation:
            self._last = _WrittenOut(linearisation)
        return self._last

    def improve(self, state: State) -> bool:
        if self._source.improve(state):
            return True
        successor = next(self._later, None)
        self._source = successor or self._source
        return successor is not None


def _chosen(reduced: ReducedFunctional, hessians: Sequence[Hessian]) -> list[Hessian]:
    """Gives those that pay, or else the last one, if it can serve."""
    paying = [hessian for hessian in hessians if not hessian.objection(reduced)]
    return paying or [hessian for hessian in hessians[-1:] if not hessian.refusal(reduced)]


class ScenarioLinearisation:
    """The Linearisation of all scenarios, from those of this group's."""

    def __init__(self, reduced: ScenarioFunctional, own: dict[int, _WrittenOut]) -> None:
        self._reduced = reduced
        self._own = own
        size = reduced.team.sum(reduced.controls.size)
        total = np.zeros((size, size))
        for index, written in own.items():
            if share := reduced.scenarios[index].share:
                written.add_hessian(total, share)
        self.hessian = CondensedHessian([Leg(np.arange(size), reduced.groups.sum(total), np.zeros((0, size)))])

    def changes(self, step: Array) -> Callable[[int, slice], Array]:
        places = self._reduced.places
        limited = {index for index, _ in places}
        own = {index: written.linearisation.changes(step) for index, written in self._own.items() if index in limited}

        def of_excesses(constraint: int, nodes: slice) -> Array:
            index, place = places[constraint]
            return own[index](place, nodes) if index in own else np.zeros((nodes.stop - nodes.start, 0))

        return of_excesses

    def rows(self, wanted: Wanted) -> Iterator[tuple[int, int, int, Array]]:
        places = self._reduced.places
        for index, written in self._own.items():
            own = {(places[c][1], node): entries for (c, node), entries in wanted.items() if places[c][0] == index}
            for place, node, leg, rows in written.linearisation.rows(own):
                yield places.index((index, place)), node, 0, written.in_controls(leg, rows)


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

    def at(self, state: State, adjoints: Recording | None = None) -> Linearisation:
        assert isinstance(state, ScenarioStates)
        with self._reduced.groups.apart():
            own = {index: source.at(state.own[index]) for index, source in self._sources.items()}
        return ScenarioLinearisation(self._reduced, own)

    def improve(self, state: State) -> bool:
        assert isinstance(state, ScenarioStates)
        return any(self._reduced.each(lambda index, _: self._sources[index].improve(state.own[index])))


def _obstacle(hessians: Sequence[Hessian], reduced: ReducedFunctional) -> str | None:
    if not isinstance(reduced, ScenarioFunctional):
        return "there are no scenarios"
    if (size := reduced.team.sum(reduced.controls.size)) > _MOST_VALUES:
        return f"the scenarios' Hessian of {size:,} control values would take too long"
    reasons = reduced.each(lambda _, own: None if _chosen(own, hessians) else hessians[-1].refusal(own))
    return next(filter(None, reasons), None)


def of_scenarios(table: Sequence[Hessian]) -> Hessian:
    """Gives the entry that linearises each scenario by one of the others in the `table`."""
    hessians = [hessian for hessian in table if hessian.for_sqp]
    return Hessian(
        "scenarios",
        "each scenario has a linearisation of its own",
        memory=lambda reduced: 8.0 * 6 * reduced.team.sum(reduced.controls.size) ** 2,
        obstacle=partial(_obstacle, hessians),
        needs_structure=False,
        for_sqp=partial(ScenarioLinearisations, hessians),
    )
