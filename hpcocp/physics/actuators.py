"""How controls act: B maps one row of values, those of one step, to a vector on the mesh."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ONE, ZERO, Formula, apply
from hpcocp.fem.assembly import AtNodes, Integrand
from hpcocp.fem.separated import Course, Separated, Timeline, loads, nodal, tabulate
from hpcocp.fem.subdivision import jumps_in_space
from hpcocp.fem.vertices import VertexSet
from hpcocp.physics.heaters.heater import heater_of
from hpcocp.physics.profiles import Computed, Profile, slopes_of
from hpcocp.physics.setting import Setting
from hpcocp.physics.shapes import NO_INTEGRAL, moved_shape, no_integral
from hpcocp.physics.term import Loads

# Each gives a control's profile, if it has one of that kind.
PROFILES: list[Callable[[Setting, Control], Profile | None]] = [heater_of, moved_shape]


class Actuator:
    """The map B of one control. Sources and fluxes act as loads; initial and Dirichlet controls act node by node.

    An initial control acts on the cells that arrive in this `phase`. On one side of a jump of its shape,
    it acts with that side's `branch` of the shape. A load may have a `profile` in place of a fixed shape.
    """

    def __init__(self, setting: Setting, control: Control, phase: int = 0, branch: Formula | None = None) -> None:
        space = setting.space
        activation = setting.activation
        self.patch = patch = setting.control_patches[control.name]
        self.control = control
        self.is_load = control.type in ("source", "flux")
        # Values that are set at all nodes would leave their bounds between them, so only loads get so many.
        self.vertices = VertexSet(space, patch, subdivided=self.is_load) if control.in_space else None
        self._team = space.team
        if control.type == "dirichlet" or (self.is_load and self.vertices):
            what = "a Dirichlet control, or a load that varies in space,"
            activation.refuse_changing(f"control.{control.name}", patch, what)
        self.profile = next(filter(None, (kind(setting, control) for kind in PROFILES)), None)
        self.slopes = slopes_of(space, self.profile) if self.profile else None
        self._shape: Separated[Array]
        shape = [Integrand(control.shape, patch, subdivided=True)]
        shape = activation.switched(shape) if self.is_load else shape
        self._integrals = loads(space, shape) if control.normalize and not self.profile else None
        self.partly = control.type == "initial" and activation.count > 1  # whether it acts on one phase alone
        at_nodes = control.shape if branch is None else branch
        jumps = jumps_in_space(control.shape) and space.element_of(patch.kind).dimension
        if self.profile:
            self._shape = Computed(space, self.profile.formulas, self.profile.load)
        elif self.is_load and not self.vertices:
            self._shape = self._integrals or loads(space, shape)
        elif self.is_load and self.vertices and jumps:
            self._shape = Separated(space, [Integrand(control.shape, patch)], self.vertices.means_around)
        elif self.vertices and not self.partly:
            self._shape = nodal(space, [AtNodes(at_nodes, self.vertices.nodes)])
        else:
            nodes = space.owned_nodes(activation.part(patch, phase) if self.partly else patch)
            self._shape = nodal(space, [AtNodes(at_nodes, nodes)])

    def along(self, course: Course) -> "Action":
        """Gives B at the moments when the control acts."""
        kind = Distributed if self.vertices else Uniform
        scales = self.scales(course)
        action = kind(self, self._shape.along(course), scales)
        if self.slopes:
            action.slopes = {name: kind(self, slope, scales) for name, slope in self.slopes.along(course).items()}
        return action

    def scales(self, course: Course) -> Array:
        """Gives the factors that make the shape integrate to 1, if that is asked for."""
        if self._integrals is None:
            return np.ones(len(course["t"]))
        timeline = self._integrals.along(course)
        _, firsts, which = np.unique(timeline.signature(), axis=0, return_index=True, return_inverse=True)
        vectors = (timeline.vector(index) for index in firsts)
        net, gross = self._team.sum([(v.sum(), np.abs(v).sum()) for v in vectors]).T
        off = gross == 0  # at such a time the control has nothing to act through
        never_acts = off.all() and (len(off) > 1 or not self.control.shape.changing_symbols)
        if never_acts or (np.abs(net) <= NO_INTEGRAL * gross)[~off].any():
            raise no_integral(self.control.shape)
        scales = np.divide(1, net, out=np.zeros(len(net)), where=~off)[which.ravel()]
        # A shape that is there for a share of a step gives its power for that share.
        size = sum((apply("abs", factor) for factor in self._integrals.factors), ZERO)
        return np.asarray(scales if self._integrals.rest else scales * tabulate([apply(">", size, 0)], course)[:, 0])


class Uniform:
    """The action of a control that is one number in each step: that number times a shape."""

    def __init__(self, actuator: Actuator, shape: Timeline[Array], scales: Array) -> None:
        self.name = actuator.control.name
        self.shape = shape
        self.slopes: Mapping[str, Action] = {}  # dB/dp
        self._scales = scales

    def terms(self, index: int, scale: float) -> Loads:
        return self.shape.terms(index, scale * self._scales[index])

    def apply_B(self, total: Array, index: int, values: Array, scale: float) -> None:
        """total += scale * B values."""
        self.shape.add_to(total, index, scale * self._scales[index] * values[0])

    def apply_B_transposed(self, index: int, vector: Array) -> Array:
        """Gives this rank's part of B' vector."""
        return np.array([self._scales[index] * self.shape.dot(index, vector)])


class Distributed:
    """The action of a control that has a value at each vertex of a set: those values times the shape there."""

    def __init__(self, actuator: Actuator, shape: Timeline[Array], scales: Array) -> None:
        assert actuator.vertices
        self.name = actuator.control.name
        self.shape = shape
        self.slopes: Mapping[str, Action] = {}  # dB/dp
        self._scales = scales
        self._vertices = actuator.vertices
        self._is_load = actuator.is_load
        self._unshaped = actuator.control.shape == ONE and not actuator.partly

    def factor(self, index: int, scale: float) -> Array | float:
        """Gives `scale` times the shape at the vertices."""
        factor: float = scale * self._scales[index]
        return factor if self._unshaped else factor * self.shape.vector(index)[self._vertices.nodes]

    def apply_B(self, total: Array, index: int, values: Array, scale: float) -> None:
        self._vertices.add_to(total, values * self.factor(index, scale), self._is_load)

    def apply_B_transposed(self, index: int, vector: Array) -> Array:
        return self._vertices.transposed(vector, self._is_load) * self.factor(index, 1.0)


Action: TypeAlias = Uniform | Distributed
