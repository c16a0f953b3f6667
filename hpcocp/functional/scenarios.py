"""The reduced functional of several scenarios of one case, which share their controls:

    J(u) = sum over the scenarios s of share[s] * J_s(u) + the controls' regularisation,

under the state constraints of every scenario. A scenario has its own functional on one group of ranks. It either has a
share and the objectives, or has none and holds some limits. Controls in space lie on the mesh, so they need one group.
"""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np

from hpcocp.control.space import Controls
from hpcocp.errors import Breakdown, StepFailure
from hpcocp.expr.arrays import Array, Operator
from hpcocp.functional.reduced import Iterate, State, completed
from hpcocp.functional.structure import terms_of
from hpcocp.functional.swept import SweptFunctional
from hpcocp.goals.control_constraints import ControlConstraints
from hpcocp.goals.multipliers import Multipliers
from hpcocp.goals.scenario_constraints import Outline, ScenarioConstraint
from hpcocp.goals.state_constraints import Excess, StateConstraint
from hpcocp.runtime.groups import Groups
from hpcocp.store.trajectory import Scratch

T = TypeVar("T")


@contextmanager
def breaking_down_at(name: str, nominal_steps: Array | None = None) -> Iterator[None]:
    """Leads the message of a breakdown by the scenario's values, as the nominal ones may well have a solution.

    A step that has failed is named by that of the `nominal_steps` in which it lies, as only those can be split.
    """
    try:
        yield
    except Breakdown as error:
        error.args = (f"uncertain: at {name}, {error}", *error.args[1:])
        if isinstance(error, StepFailure) and nominal_steps is not None:
            error.step = int(nominal_steps[error.step])
            error.args = (error.args[0], error.step)
        raise


@dataclass(eq=False)
class Scenario:
    """Only the ranks of its group have its `functional`, which leaves the regularisation out."""

    name: str  # its values, for messages
    share: float
    functional: SweptFunctional | None
    kept: dict[str, Any] = field(default_factory=dict)  # what a Hessian leaves for later functionals
    nominal_steps: Array | None = None  # in which its own lie, if it has more


@dataclass(frozen=True, eq=False)
class ScenarioStates(State):
    """It has the states of this group's scenarios, by their index."""

    own: Mapping[int, State]


class ScenarioFunctional:
    """A ReducedFunctional. Each method takes in every scenario the sweeps that it would take for one."""

    structure = None

    def __init__(
        self,
        controls: Controls,
        control_constraints: ControlConstraints | None,
        groups: Groups,
        scenarios: Sequence[Scenario],
        scratch: Scratch,
    ) -> None:
        self.team = controls.team
        self.controls = controls
        self.control_constraints = control_constraints or None
        self.groups = groups
        self.scenarios = scenarios
        self.scratch = scratch
        self.own = {index: s.functional for index, s in enumerate(scenarios) if s.functional}
        facts = self.each(lambda _, own: (own.noise, own.nonlinearity, [*map(Outline.of, own.state_constraints)]))
        self.noise = max((noise for noise, _, _ in facts), default=0.0)
        of_limits = control_constraints.nonlinearity if control_constraints else None
        self.nonlinearity = next((reason for _, reason, _ in facts if reason), of_limits)
        constraints = []
        self.places: list[tuple[int, int]] = []  # of each constraint: its scenario, and its index there
        for index, (scenario, (_, _, outlines)) in enumerate(zip(scenarios, facts, strict=True)):
            for place, outline in enumerate(outlines):
                own = scenario.functional.state_constraints[place] if scenario.functional else None
                constraints.append(ScenarioConstraint(self.team, outline, own, scenario.name, scenario.share))
                self.places.append((index, place))
        self.state_constraints: Sequence[StateConstraint] = constraints

    def with_controls(self, controls: Controls) -> Self:
        """Gives the same functional with another metric or regularisation."""
        functional = copy.copy(self)
        functional.controls = controls
        return functional

    def _in_turn(self) -> Iterator[tuple[int, SweptFunctional]]:
        return self.groups.in_turn(self.own)

    def each(self, work: Callable[[int, SweptFunctional], T]) -> list[T]:
        """Works on every scenario, and gives all ranks the results."""
        with self.groups.apart():
            results = {index: work(index, own) for index, own in self._in_turn()}
        return self.groups.collected(results)

    def _summed(self, parts: Callable[[], Iterator[Array]]) -> Array:
        """Adds up the vectors of controls that the groups give."""
        with self.groups.apart():
            total = sum(parts(), np.zeros(self.controls.size if self.groups.count == 1 else self._values))
        if self.groups.count == 1:
            return total
        return np.asarray(self.groups.sum(total)[: self.controls.size])

    @property
    def _values(self) -> int:
        return sum(block.shape[0] for block in self.controls.blocks)

    def _whole(self, vector: Array) -> Array:
        """Gives a scenario's vector of controls as `_summed` takes it. In a group, only the first rank counts."""
        return vector if self.groups.count == 1 or self.groups.team.rank == 0 else np.zeros(self._values)

    def _state(self, u: Array, own: Mapping[int, State]) -> ScenarioStates:
        excesses = [
            own[index].excesses[place].seen_as(constraint) if index in own else Excess(constraint, {}, self.scratch)
            for constraint, (index, place) in zip(self.state_constraints, self.places, strict=True)
        ]
        return ScenarioStates(u, excesses, self.control_constraints.at(u) if self.control_constraints else None, own)

    def _terms(self, u: Array, own: Mapping[int, dict[str, float]]) -> dict[str, float]:
        """Gives the mean of the scenarios' terms, with the regularisation."""
        mean: Counter[str] = Counter()
        for terms in self.groups.collected({i: self._shared(i, terms) for i, terms in own.items()}):
            mean.update(terms)
        return {**mean, **terms_of(self.controls, u, (), np.zeros(0))}

    def _shared(self, index: int, terms: Mapping[str, float]) -> dict[str, float]:
        return {key: self.scenarios[index].share * value for key, value in terms.items()}

    def _forward(self, u: Array, sweep: Callable[[SweptFunctional, Array], T]) -> dict[int, T]:
        """Gives what a sweep under these controls gives, in each of this group's scenarios."""
        values = self.controls.unpack(u)
        results = {}
        with self.groups.apart():
            for index, own in self._in_turn():
                with breaking_down_at(self.scenarios[index].name, self.scenarios[index].nominal_steps):
                    results[index] = sweep(own, own.controls.pack(values))
        return results

    def simulate(self, u: Array) -> ScenarioStates:
        return self._state(u, self._forward(u, lambda own, v: own.simulate(v)))

    def measure(self, u: Array) -> tuple[ScenarioStates, float]:
        measured = self._forward(u, lambda own, v: own.itemise(v))
        terms = self._terms(u, {index: terms for index, (_, terms) in measured.items()})
        return self._state(u, {index: state for index, (state, _) in measured.items()}), sum(terms.values())

    def _mean(self, state: State, figure: Callable[[SweptFunctional, State], float]) -> float:
        assert isinstance(state, ScenarioStates)

        def part(index: int, own: SweptFunctional) -> float:
            share = self.scenarios[index].share
            return share * figure(own, state.own[index]) if share else 0.0

        return sum(self.each(part))

    def round_off(self, state: State) -> float:
        if self.team.any([block.price.any() for block in self.controls.blocks]):
            return -np.inf
        return self._mean(state, SweptFunctional.round_off)

    def bias(self, state: State) -> float:
        return self._mean(state, SweptFunctional.bias)

    def _multipliers(self, index: int, multipliers: Sequence[Multipliers]) -> list[Multipliers]:
        """Gives those of one scenario. Its Lagrangian counts with its share, so they are divided by that."""
        share = self.scenarios[index].share
        own = []
        for given, (scenario, place) in zip(multipliers, self.places, strict=False):
            if scenario == index:
                table = self.scratch.table(len(given.table), given.table.size) if share else given.table
                for nodes in table.blocks() if share and given.price else ():
                    table.write(nodes.start, given.table.read(nodes) / share)
                constraint = self.own[index].state_constraints[place]
                own.append(Multipliers(constraint, table, given.allowance, given.stiffness / (share or 1)))
        return own

    def _binds(self, index: int, multipliers: Sequence[Multipliers]) -> bool:
        return any(m.binds for m, (scenario, _) in zip(multipliers, self.places, strict=False) if scenario == index)

    def differentiate(
        self, state: State, multipliers: Sequence[Multipliers] = (), control_multipliers: Array | None = None
    ) -> Iterate:
        assert isinstance(state, ScenarioStates)
        terms = {}

        def gradients() -> Iterator[Array]:
            for index, own in self._in_turn():
                if share := self.scenarios[index].share:
                    iterate = own.differentiate(state.own[index], self._multipliers(index, multipliers))
                    terms[index] = iterate.terms
                    yield share * self._whole(iterate.gradient)
                elif self._binds(index, multipliers):
                    yield self._whole(own.constraint_gradient(state.own[index], self._multipliers(index, multipliers)))

        gradient = self._summed(gradients)
        partial = Iterate(
            state, multipliers, None, self._terms(state.u, terms), gradient, 0.0, 0.0, control_multipliers
        )
        return completed(self, partial)

    def constraint_gradient(self, state: State, multipliers: Sequence[Multipliers]) -> Array:
        assert isinstance(state, ScenarioStates)

        def gradients() -> Iterator[Array]:
            for index, own in self._in_turn():
                if self._binds(index, multipliers):
                    gradient = own.constraint_gradient(state.own[index], self._multipliers(index, multipliers))
                    yield (self.scenarios[index].share or 1) * self._whole(gradient)

        return self._summed(gradients)

    def misfit_hessian(self, state: State, multipliers: Sequence[Multipliers] = ()) -> Operator:
        assert isinstance(state, ScenarioStates)
        with self.groups.apart():
            hessians = {
                index: own.misfit_hessian(state.own[index], self._multipliers(index, multipliers))
                for index, own in self._in_turn()
                if self.scenarios[index].share or self._binds(index, multipliers)
            }

        def product(v: Array) -> Array:
            values = self.controls.unpack(v)
            return self._summed(
                lambda: (
                    (self.scenarios[index].share or 1) * self._whole(hessian(self.own[index].controls.pack(values)))
                    for index, hessian in hessians.items()
                )
            )

        return product

    def request_accuracy(self, tolerance: float) -> None:
        for own in self.own.values():
            own.request_accuracy(tolerance)
