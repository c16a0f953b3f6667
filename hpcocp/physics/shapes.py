"""Sources and fluxes whose shape g depends on parameter controls or on the state.

    B u = u b,    b = l / I,    l = integral of g v,    I = integral of g, or 1 without `normalize`.

l and I take the same points, so the heat is u to round-off. Those lie on cells that are subdivided where g is narrow.
A change of g, by the state or by a parameter, gives db = (dl - b dI) / I. Its second part has rank one.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hpcocp.case.schema.controls import Control
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ONE, ZERO, Formula, Variables, apply, number
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.fem.samples import Samples
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.checks.temperatures import judged_states
from hpcocp.physics.nodal_term import finite_or_zero
from hpcocp.physics.setting import Setting

NO_INTEGRAL = 1e-12  # of the integral of the absolute value: what round-off leaves of one that cancels
_HOT = (500, 1200)  # degrees above the typical temperature
_ON_THE_WAY = (-200, -50, 30, 100, 200, *range(300, 1600, 100))


def no_integral(shape: Formula, where: str = "") -> InputError:
    return InputError(f"{shape.key}: integrates to 0{where}, so it cannot be scaled to 1. Drop normalize.")


def _in_space(shape: Formula) -> Formula:
    """Leaves out the factors that are the same everywhere, so that a rule outlasts their changes."""
    if shape.operation == "/" and not shape.args[1].space_symbols:
        return _in_space(shape.args[0])
    if shape.operation == "*":
        return apply("*", ONE, *(_in_space(factor) for factor in shape.args))
    return shape if shape.space_symbols else ONE


def _in_states(setting: Setting, shape: Formula, rises: Sequence[float]) -> list[Formula]:
    """Gives a shape in the states that a run may meet: those of its data, and these `rises` above the typical one."""
    warmer = ({T.value: number(setting.typical_temperature + rise)} for rise in rises)
    states = (*judged_states(setting, shape), *warmer)
    return list(dict.fromkeys(setting.typical(shape.substitute(state)) for state in states))


def _guide(setting: Setting, shape: Formula, patch: Patch) -> Formula:
    """Gives the formula for which the cells are subdivided. Newton's method needs points that stay as T changes.

    So it is the sum of the shape in a few states, which all count alike.
    """
    if not (fields_in(shape) and shape.space_symbols):
        return shape
    space = setting.space
    place = {**setting.at_start, **space.variables_at(space.owned_nodes(patch), shape.space_symbols)}
    total = ZERO
    for index, one in enumerate(_in_states(setting, shape, _HOT)):
        if not (index and space.team.any(~np.isfinite(one.evaluate(place)))):
            size = apply("abs", one).labelled(shape.key)
            integral = assemble_load(space, [Integrand(size, patch, subdivided=True)], setting.at_start).sum()
            total += size / (space.team.sum(integral) or 1.0)
    return total.labelled(shape.key)


class Shape:
    """A control's shape on its patch. Without fields in it, it is a `Profile`."""

    def __init__(self, setting: Setting, control: Control) -> None:
        self.control = control
        self.space = setting.space
        self.fields = {name: index for index, name in enumerate(setting.fields) if name in control.shape.symbols}
        self.parameters = sorted(control.shape.changing_symbols - {"t", *self.fields})
        self.derivatives = {name: derivative(control.shape, name) for name in (*self.fields, *self.parameters)}
        patch = setting.control_patches[control.name]
        self._parts = list(setting.activation.parts(Integrand(ONE, patch)))
        self.formulas: Sequence[Formula] = [control.shape, *(there for _, there in self._parts)]
        self.in_time = any("t" in formula.symbols for formula in self.formulas)
        in_space = _in_space(control.shape).labelled(control.shape.key)
        starts = (float(setting.at_start[name]) for name in sorted(in_space.symbols & setting.at_start.keys()))
        self._guide = setting.kept((control.name, in_space, *starts), lambda: _guide(setting, in_space, patch))
        self._kept = setting.kept
        self._moving = sorted(self._guide.changing_symbols)
        is_fixed = in_space.changing_symbols == {T.value}
        self._serves = _in_states(setting, in_space, _ON_THE_WAY) if is_fixed else []
        self._samples = lru_cache(4 if self.fields else 1)(self._sampled)  # a step's stages share a few

    def _sampled(self, present: tuple[bool, ...], *values: float) -> Samples:
        patches = [part.patch for (part, _), is_there in zip(self._parts, present, strict=True) if is_there]
        variables = dict(zip(self._moving, values, strict=True))
        named = self.control.shape.space_symbols
        make = partial(Samples, self.space, self._guide, patches, variables, named, self._serves)
        return make() if self._moving else self._kept((self.control.name, self._guide, named, present), make)

    def at(self, variables: Variables, x: Array | None = None) -> "ShapeAt":
        """Takes it at one time, with these parameters and the unknowns x."""
        present = tuple(bool(there.evaluate(variables)) for _, there in self._parts)
        samples = self._samples(present, *(float(variables[name]) for name in self._moving))
        fields = {} if x is None else {name: samples @ self.part(x, name) for name in self.fields}
        return ShapeAt(self, samples, {**variables, **samples.place, **fields})

    def part(self, x: Array, name: str) -> Array:
        """Gives a view of one field of the unknowns."""
        return x.reshape(-1, self.space.size)[self.fields[name]] if len(x) else x

    def load(self, variables: Variables) -> Array:
        return self.at(variables).checked().load

    def slopes(self, variables: Variables, names: Sequence[str]) -> Array:
        taken = self.at(variables)
        return np.array([taken.change(taken.slope(name)) for name in names])


class ShapeAt:
    """Has a shape's `load` b at one point, and what its derivatives are made from. Without a value, b is NaN."""

    def __init__(self, shape: Shape, samples: Samples, variables: Variables) -> None:
        self._shape = shape
        self._team = shape.space.team
        self._variables = variables
        self._shared: dict[Formula, Any] = {}
        self._slopes: dict[str, Array] = {}
        self.samples = samples
        self.normalizes = shape.control.normalize
        values = shape.control.shape.evaluate(variables, self._shared)
        self.integral = 1.0  # I
        with np.errstate(all="ignore"):
            self.load = samples.load(values)
            if self.normalizes:
                net, gross = self._team.sum([self.load.sum(), np.abs(self.load).sum()])
                # While a shape in time is off, the control has nothing to act through.
                lacking = np.inf if shape.in_time and gross == 0 else np.nan
                self.integral = net if abs(net) > NO_INTEGRAL * gross else lacking
                self.load /= self.integral

    def checked(self) -> "ShapeAt":
        """Raises an input error if it has no value."""
        if self._team.any(~np.isfinite(self.load)):
            formula = self._shape.control.shape
            with self._team.together():
                formula.finite(self._variables)
            numbers = ", ".join(f"{name} = {self._variables[name]:.6g}" for name in self._shape.parameters)
            raise no_integral(formula, f" at {numbers}" if numbers else "")
        return self

    def slope(self, name: str) -> Array:
        """Gives the derivative of g by a field or a parameter at the points, over I."""
        if name not in self._slopes:
            values = finite_or_zero(self._shape.derivatives[name].evaluate(self._variables, self._shared))
            self._slopes[name] = np.broadcast_to(values / self.integral, self.samples.weights.shape)
        return self._slopes[name]

    def change(self, relative: Array | float) -> Array:
        """Gives db, for dg / I at the points."""
        total = self.samples.load(relative)
        return total - self.load * self._team.sum(total.sum()) if self.normalizes else total

    def change_transposed(self, seed: Array) -> Array:
        shift = self._team.sum(self.load @ seed) if self.normalizes else 0.0
        return self.samples.weights * (self.samples @ seed - shift)


def moved_shape(setting: Setting, control: Control) -> Shape | None:
    """Gives the profile of a control whose shape has parameter controls."""
    return Shape(setting, control) if control.shape.changing_symbols - {"t"} else None
