"""Cells that are activated, at t = 0 or as a phase begins: their nodes take their initial state.

Where they meet each other or the older cells, a node mixes the heat of all sides (`joints.py`).
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, ZERO, Formula
from hpcocp.expr.pointwise import T, Values
from hpcocp.fem.assembly import AtNodes
from hpcocp.fem.separated import nodal
from hpcocp.fem.space import Space
from hpcocp.physics.activation.joints import Joint, fresh_values, side_temperature
from hpcocp.physics.actuators import Action, Actuator
from hpcocp.physics.branches import Portion, portion_of, within_cells
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Inputs, Point, row
from hpcocp.physics.variables import variables_of


class _Initial:
    """A field's initial values, with the initial controls that act on them."""

    def __init__(self, setting: Setting, pieces: Sequence[AtNodes], actions: Sequence[Action] = ()) -> None:
        self._size = setting.space.size
        self._values = nodal(setting.space, pieces)
        self._actions = actions
        self._parameters = sorted({name for piece in pieces for name in piece.formula.changing_symbols} - {"t"})

    def _vector(self, at: Point, by: str | None = None) -> Array:
        """Gives the values without the initial controls, or their derivative by a parameter."""
        course = {"t": np.zeros(1)} | {name: row(at.u[name], at.step) for name in self._parameters}
        return (self._values.derivative(by) if by else self._values).along(course).vector(0)

    def _with_controls(self, values: Array, u: Inputs) -> Array:
        for action in self._actions:
            if action.name in u:  # the fast paths linearise without the actuators
                action.apply_B(values, 0, u[action.name][0], 1.0)
        return values

    def values(self, at: Point) -> Array:
        return self._with_controls(self._vector(at), at.u)

    def change(self, at: Point, du: Inputs) -> Array:
        changes = (row(du[name], at.step)[0] * self._vector(at, name) for name in self._parameters)
        return self._with_controls(sum(changes, np.zeros(self._size)), du)

    def pull_back(self, at: Point, bar: Array, gradient: Inputs) -> None:
        for name in self._parameters:
            row(gradient[name], at.step)[0] += bar @ self._vector(at, name)
        for action in self._actions:
            gradient[action.name][0] += action.apply_B_transposed(0, bar)


class _Side(NamedTuple):
    """A portion of the body with one initial formula, and one branch of the shape of each initial control on it."""

    initial: Formula
    portion: Portion
    shapes: tuple[tuple[str, Formula], ...] = ()


def _split_by(setting: Setting, side: _Side, control: Control) -> Iterator[_Side]:
    portion = side.portion
    # A control in space has a value of its own at each node, so it acts on both sides of its region's border.
    if not control.in_space:
        inside = portion_of(setting.space, setting.control_patches[control.name]).shares
        yield side._replace(portion=portion.within(1 - inside))
        portion = portion.within(inside)
    for shape, part in within_cells(setting.space, control.shape.substitute({"t": ZERO}), portion):
        yield _Side(side.initial, part, (*side.shapes, (control.name, shape)))


def _merged(space: Space, sides: Iterable[_Side]) -> list[_Side]:
    """Joins the sides that are alike and have whole cells, and drops the empty ones."""
    merged: dict[Hashable, _Side] = {}
    for side in sides:
        shares = side.portion.shares
        if not space.team.any(shares > 0):
            continue
        holds = side.portion.holds if space.team.any(shares % 1 > 0) else ONE
        key = (side.initial, holds, side.shapes)
        earlier = merged[key].portion.shares if key in merged else 0
        merged[key] = side._replace(portion=Portion(earlier + shares, holds))
    return list(merged.values())


def _sides(setting: Setting, phase: int) -> list[_Side]:
    """Gives the sides that are activated in this phase."""
    space = setting.space
    sides = []
    for formula, patch in setting.materials.initial:
        at_arrival = formula.substitute({"t": setting.activation.edges[phase]})
        arriving = portion_of(space, setting.activation.part(patch, phase))
        sides += [_Side(*branch) for branch in within_cells(space, at_arrival, arriving)]
    sides = _merged(space, sides)
    for control in setting.tables.control:
        if control.type == "initial":
            sides = _merged(space, (part for side in sides for part in _split_by(setting, side, control)))
    return sides


class Arrival:
    """The map from the state and the variables before an activation to those after it, which differ at its `nodes`.

    In phase 0 those are the joints alone, as the first level has the initial state elsewhere.
    """

    def __init__(self, setting: Setting, phase: int, sides: Sequence[_Side] | None = None) -> None:
        space = setting.space
        self.phase = phase
        self.fields = setting.fields
        self.size = space.size
        controls = {control.name: control for control in setting.tables.control}

        @cache
        def action(name: str, shape: Formula) -> Action:
            return Actuator(setting, controls[name], phase, shape).along({"t": np.zeros(1)})

        sides = _sides(setting, phase) if sides is None else sides
        of_sides = [space.owned_nodes(side.portion.cells) for side in sides]
        self.sides = [
            _Initial(setting, [AtNodes(side.initial, nodes)], [action(*shape) for shape in side.shapes])
            for side, nodes in zip(sides, of_sides, strict=True)
        ]
        # Each variable's place among the fields, what the fresh cells bring, and the share that the older ones keep.
        self.variables: list[tuple[int, _Initial, Array]] = []
        for index, variable in enumerate(variables_of(setting)[: len(setting.tables.variable)] if phase else (), 1):
            pieces, kept = fresh_values(setting, variable, phase)
            self.variables.append((index, _Initial(setting, pieces), kept))
        older = Portion(1.0 * (setting.activation.phases.of_cell < phase))
        self.joint = Joint(setting, [*(side.portion for side in sides), older])
        self.nodes = np.unique(np.concatenate([self.joint.nodes, *(of_sides if phase else ())]))
        # The nodes that have one side alone, and take its values.
        self.inner_nodes = [np.setdiff1d(np.intersect1d(nodes, self.nodes), self.joint.nodes) for nodes in of_sides]


def first_arrival(setting: Setting) -> Arrival | None:
    """Gives the arrival at t = 0, if the initial temperature jumps somewhere."""
    holds_heat = setting.tables.time and setting.tables.equation.type == "heat"
    sides = _sides(setting, 0) if holds_heat else []
    return Arrival(setting, 0, sides) if len(sides) > 1 else None


class Arriving:
    """An arrival at a point, whose x has the state and the variables. So have its changes and adjoints."""

    def __init__(self, arrival: Arrival, before: Point) -> None:
        self._arrival = arrival
        self._joint = arrival.joint
        self._before = before
        self._side_names = [side_temperature(side).value for side in range(len(arrival.sides) + 1)]
        fresh = [initial.values(before) for _, initial, _ in arrival.variables]
        self._placed, self._values = self._place(before.x, [s.values(before) for s in arrival.sides], fresh, before.u)
        self._values["t"] = before.t

    def _place(self, x: Array, sides: Sequence[Array], fresh: Sequence[Array], u: Inputs) -> tuple[Array, Values]:
        """Gives all that is linear: the fields but for the joint's state, and the values that this follows from."""
        arrival = self._arrival
        fields = x.reshape(len(arrival.fields), arrival.size).copy()
        for nodes, side in zip(arrival.inner_nodes, sides, strict=True):
            fields[0, nodes] = side[nodes]
        for (index, _, kept), values in zip(arrival.variables, fresh, strict=True):
            fields[index] = kept * fields[index] + values
        names = [*self._side_names, *arrival.fields[1:]]  # the last side is the older cells'
        at_joint = {name: values[self._joint.nodes] for name, values in zip(names, [*sides, *fields], strict=True)}
        controls = (name for name in self._joint.inputs if name not in (T.value, *names))
        return fields, at_joint | self._before._replace(u=u).numbers(controls)

    @cached_property
    def _mixed(self) -> Array:
        return self._joint.mixed(self._values)

    def value(self) -> Array:
        fields = self._placed.copy()
        fields[0, self._joint.nodes] = self._mixed
        return fields.ravel()

    def gain(self, state: Array) -> float:
        """Gives this rank's part of the heat that the body gains from nowhere, if its joints take this state."""
        return float(self._joint.gain(self._values, state[self._joint.nodes]).sum())

    def change(self, dx: Array, du: Inputs) -> Array:
        sides = [side.change(self._before, du) for side in self._arrival.sides]
        fresh = [initial.change(self._before, du) for _, initial, _ in self._arrival.variables]
        fields, changes = self._place(dx, sides, fresh, du)
        fields[0, self._joint.nodes] = self._joint.change(self._values, self._mixed, changes)
        return fields.ravel()

    def pull_back(self, bar_after: Array, gradient: Inputs) -> Array:
        """Applies the transpose of `change`."""
        arrival = self._arrival
        joint = self._joint.nodes
        bar = bar_after.reshape(len(arrival.fields), arrival.size).copy()
        bars = self._joint.pull_back(self._values, self._mixed, bar[0, joint])
        for side, nodes, name in zip(arrival.sides, arrival.inner_nodes, self._side_names[:-1], strict=True):
            bar_side = np.zeros(arrival.size)
            bar_side[nodes] = bar[0, nodes]
            bar_side[joint] = bars.pop(name, 0.0)
            side.pull_back(self._before, bar_side, gradient)
        bar[0, arrival.nodes] = 0
        for bar_field, name in zip(bar, [self._side_names[-1], *arrival.fields[1:]], strict=True):
            bar_field[joint] += bars.pop(name, 0.0)
        for index, initial, kept in arrival.variables:
            initial.pull_back(self._before, bar[index], gradient)
            bar[index] *= kept
        for name, bar_control in bars.items():
            row(gradient[name], self._before.step)[0] += bar_control.sum()
        return bar.ravel()
