"""What results and goals look at: the fields of a level, and formulas in them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import ZERO, Formula, apply, symbol
from hpcocp.expr.intervals import bounds
from hpcocp.expr.pointwise import T, field, fields_in
from hpcocp.fem.space import Space
from hpcocp.physics.concrete.fields import SIGNED_STRESS_RATIO, grown_in
from hpcocp.physics.materials import Materials
from hpcocp.physics.mechanics.fields import solid_fields
from hpcocp.physics.mechanics.sides import Pick, Sided
from hpcocp.physics.mechanics.solid import Solid
from hpcocp.physics.model import Model
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import STATE, Map, NodalFields, Point, row
from hpcocp.stepping.gauges import Greatest, gauges_of
from hpcocp.stepping.levels import LevelLayout
from hpcocp.stepping.wrappers.pid import STATES

ENTHALPY = "liquid enthalpy"  # no variable can have this name


class Composed:
    """This Map is a formula in other maps, the place, the time and the parameters. It is 0 beyond its `nodes`."""

    def __init__(self, space: Space, formula: Formula, maps: Mapping[str, Map], nodes: Array | slice) -> None:
        self._size = space.size
        self._formula = formula
        self.nodes = nodes
        self._maps = {name: maps[name[:-1]] for name in sorted(fields_in(formula))}
        self._place = space.variables_at(nodes, formula.space_symbols)
        self.parameters = sorted(formula.changing_symbols - {"t", *self._maps})
        self._slopes = {name: derivative(formula, name) for name in (*self._maps, *self.parameters)}
        self._twice = derivative(self._slopes.get(T.value, ZERO), T.value)
        self.bends = self._twice != ZERO
        self.of_state_alone = self._maps.keys() <= {T.value} and not self.parameters
        self.of_parameters_alone = not self._maps
        self.bare = self._maps.get(formula.value) if formula.operation == "symbol" else None  # if it is just one map
        self.affine = self._maps.keys() <= {T.value} and is_affine(formula, self._slopes)

    def variables(self, at: Point) -> dict[str, Any]:
        variables: dict[str, Any] = {name: part.value(at)[self.nodes] for name, part in self._maps.items()}
        return {**variables, **self._place, "t": at.t, **at.numbers(self.parameters)}

    def extended(self, values: Any) -> Array:
        vector = np.zeros(self._size)
        vector[self.nodes] = values
        return vector

    def _slopes_at(self, at: Point) -> dict[str, Array]:
        variables = self.variables(at)
        shared: dict[Formula, Any] = {}
        slopes = {name: slope.evaluate(variables, shared) for name, slope in self._slopes.items()}
        return {name: np.where(np.isfinite(slope), slope, 0) for name, slope in slopes.items()}

    def value(self, at: Point) -> Array:
        return self.extended(self._formula.evaluate(self.variables(at)))

    @cached_property
    def is_curved(self) -> bool:
        """Whether it is not linear in its fields."""
        return not is_affine(self._formula, self._maps)

    @cached_property
    def is_never_negative(self) -> bool:
        """Whether the formula shows that for this rank's nodes, as a square does."""
        known = {name: (values, values) for name, values in self._place.items()}
        return bool(np.all(bounds(self._formula, known | {"t": (0.0, np.inf)})[0] >= 0))

    def between(self, first: Mapping[str, Any], second: Mapping[str, Any]) -> tuple[Array, Array]:
        """Encloses its values at each node, while the `variables` go from the first to the second."""
        ends = {name: (np.minimum(a, second[name]), np.maximum(a, second[name])) for name, a in first.items()}
        low, high = bounds(self._formula, ends)
        return self.extended(low), self.extended(high)

    def blur(self, at: Point, share: float) -> Array:
        """Gives by how much it may change, if its fields are off by this share of their values."""
        exact = self.variables(at)
        off = (exact | {name: exact[name] * (1 + side * share) for name in self._maps} for side in (-1, 1))
        with np.errstate(invalid="ignore"):
            low, high = self.between(*off)
            return np.asarray(np.nan_to_num(high - low, posinf=0) / 2)

    def by_state_twice(self, at: Point) -> Array:
        return np.nan_to_num(self.extended(self._twice.evaluate(self.variables(at))), posinf=0, neginf=0)

    def jvp(self, at: Point, change: Point) -> Array:
        slopes = self._slopes_at(at)
        total = sum(slopes[name] * part.jvp(at, change)[self.nodes] for name, part in self._maps.items())
        return self.extended(total + sum(slopes[name] * row(change.u[name], at.step)[0] for name in self.parameters))

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        slopes = self._slopes_at(at)
        for name, part in self._maps.items():
            part.vjp(at, self.extended(slopes[name] * seed[self.nodes]), total)
        for name in self.parameters:
            row(total.u[name], at.step)[0] += np.sum(slopes[name] * seed[self.nodes])


class Blended:
    """This Map joins formulas that differ by region. Where regions meet, a node takes their mean."""

    def __init__(self, parts: Sequence[Composed]) -> None:
        self._parts = parts
        self._shares = 1 / np.maximum(sum(part.extended(1.0) for part in parts), 1)

    def value(self, at: Point) -> Array:
        return np.asarray(self._shares * sum(part.value(at) for part in self._parts))

    def jvp(self, at: Point, change: Point) -> Array:
        return np.asarray(self._shares * sum(part.jvp(at, change) for part in self._parts))

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        for part in self._parts:
            part.vjp(at, self._shares * seed, total)


class Enthalpy(Composed):
    """The liquid share, which goes on below 0 and above 1 with the sensible heat.

    The share itself has no slope before a node melts or after, so a limit on it would tell an optimiser nothing there.
    Where regions meet, the share is their mean, and is left as it is.
    """

    def __init__(self, space: Space, materials: Materials, stored: Mapping[str, Map], liquid: Map) -> None:
        assert materials.melting
        regions = [(pair, space.owned_nodes(patch)) for pair, patch in materials.melting.paired(materials.capacity)]
        meeting = np.concatenate([space.owned_nodes(patch) for _, patch in materials.melting])
        inside = np.bincount(meeting, minlength=space.size) == 1
        parts = [Composed(space, melting.beyond(c), stored, nodes[inside[nodes]]) for (melting, c), nodes in regions]
        maps = {"liquid": liquid, "beyond": Blended(parts)}
        super().__init__(space, field("liquid") + field("beyond"), maps, slice(None))


class _LevelField:
    """This Map picks one of the level's fields."""

    def __init__(self, index: int, size: int) -> None:
        self._part = slice(index * size, (index + 1) * size)

    def value(self, at: Point) -> Array:
        return at.x[self._part]

    def jvp(self, at: Point, change: Point) -> Array:
        return self.value(change)

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        total.x[self._part] += seed


class Scalar:
    """This Map gives all nodes one of the numbers at the end of a level."""

    def __init__(self, index: int, size: int) -> None:
        self._index = index
        self._size = size

    def value(self, at: Point) -> Array:
        return np.full(self._size, at.x[self._index])

    def jvp(self, at: Point, change: Point) -> Array:
        return self.value(change)

    def vjp(self, at: Point, seed: Array, total: Point) -> None:
        total.x[self._index] += seed.sum()


def of_level(layout: LevelLayout, formula: Formula) -> Map:
    """Gives the map of a formula in the level's fields."""
    if formula.operation == "symbol" and fields_in(formula):
        return _LevelField(layout.names.index(formula.value[:-1]), layout.space.size)
    fields = {name[:-1]: of_level(layout, symbol(name)) for name in fields_in(formula)}
    return Composed(layout.space, formula, fields, layout.nodes)


def _of_concrete(setting: Setting, fields: dict[str, Map], principal: Map, floor: float = 0.1) -> dict[str, Map]:
    """Holds concrete's largest principal stress against its strength, or against a share `floor` of the final one.

    At setting, a node's strength says nothing of its cells' stress.
    """
    assert setting.concrete and isinstance(principal, Sided)
    nodes = setting.space.owned_nodes(setting.concrete)
    by_side: dict[str, dict[int, Map]] = {"stress": {}, "stress_ratio": {}, SIGNED_STRESS_RATIO: {}}
    for side, layer in enumerate(principal.sides.layers):
        least = layer.by_mix(lambda mix: mix.mechanics.tensile_strength * floor if mix.mechanics else ZERO)
        strength = apply("max", grown_in(layer, "tensile_strength"), least)
        ratio = apply("where", strength, field("principal") / strength, 0)
        maps = fields | {"principal": principal.maps[side]}
        by_side["stress"][side] = principal.maps[side]
        by_side["stress_ratio"][side] = Composed(setting.space, apply("max", ratio, 0), maps, nodes)
        by_side[SIGNED_STRESS_RATIO][side] = Composed(setting.space, ratio, maps, nodes)
    return {name: Sided(principal.sides, maps, Pick.GREATEST) for name, maps in by_side.items()}


def side_by_side(
    space: Space, formula: Formula, maps: Mapping[str, Map], nodes: Array, pick: Pick, seen: Array
) -> Composed:
    """Evaluates a formula in stresses on each side of a joint, and then picks one value from those `seen`."""
    stresses = {
        name: sided for name in maps if isinstance(sided := maps[name], Sided) and f"{name}:" in formula.symbols
    }
    sides = next(iter(stresses.values())).sides
    by_side: dict[int, Map] = {
        side: Composed(space, formula, {**maps, **{name: sided.maps[side] for name, sided in stresses.items()}}, nodes)
        for side in range(len(sides))
        if all(side in sided.maps for sided in stresses.values()) and space.team.any(seen[side])
    }
    picked = {"picked": Sided(sides, by_side, pick, seen)}
    return Composed(space, field("picked") if by_side else ZERO, picked, nodes)


def observed(model: Model, layout: LevelLayout, solid: Solid | None) -> tuple[dict[str, Map], dict[str, Map]]:
    """Gives the fields that results show, and all that goals may look at."""
    setting = model.setting
    space = model.space
    fields = model.nodal_fields or NodalFields(slice(None))
    stored = {name: of_level(layout, field(name)) for name in layout.names}
    written = {STATE: T, **fields.outputs, **{v.name: field(v.name) for v in setting.tables.variable}}
    outputs: dict[str, Map] = {name: of_level(layout, formula) for name, formula in written.items()}
    if melting := setting.materials.melting:
        regions = [Composed(space, region.liquid, stored, space.owned_nodes(patch)) for region, patch in melting]
        outputs["liquid"] = Blended(regions)
    others = {name: of_level(layout, formula) for name, formula in fields.unwritten.items()}
    if melting:
        others[ENTHALPY] = Enthalpy(space, setting.materials, stored, outputs["liquid"])
    of_solid = solid_fields(setting, solid) if solid else {}
    if solid and solid.sides.layers:
        outputs |= _of_concrete(setting, stored, of_solid["principal"])
        others[SIGNED_STRESS_RATIO] = outputs.pop(SIGNED_STRESS_RATIO)
    outputs |= of_solid
    others |= {name: stored[name] for name in setting.coefficients}
    for index, controller in enumerate(setting.tables.controller):
        others[controller.drives] = Scalar(len(STATES) * (index - len(setting.tables.controller)), space.size)
    others |= {name: Greatest(space, gauge) for name, gauge in gauges_of(model).items()}
    return outputs, outputs | others
