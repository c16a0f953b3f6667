"""Looks at the data that depend on the temperature as a run meets them: are they sound, and within their tables?"""

from collections.abc import Iterator

import numpy as np

from hpcocp.case.case import formulas
from hpcocp.errors import InputError
from hpcocp.expr.formula import Formula
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.expr.series import Series
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.materials import diagonal
from hpcocp.physics.nodal_term import Picked, PointFormula, field_arguments
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Point

_ANYTHING = (-np.inf, np.inf)
_POSITIVE = (1e-300, np.inf)
_NOT_NEGATIVE = (0.0, np.inf)
_SHARE = (0.0, 1.0)
_WORDS = {_POSITIVE: "be above 0", _NOT_NEGATIVE: "not be negative", _SHARE: "be from 0 to 1"}


def _data(setting: Setting) -> Iterator[tuple[list[Formula], Patch, tuple[float, float]]]:
    """Gives each datum with where it acts, and the values that it may have."""
    materials = setting.materials
    tables = setting.tables
    mesh = setting.space.mesh
    for tensor, patch in setting.positive_data:
        yield diagonal(tensor), patch, _POSITIVE
    for value, patch in (*materials.source, *materials.reaction):
        yield [value], patch, _ANYTHING
    for control in tables.control:
        if fields_in(control.shape):
            yield [control.shape], setting.control_patches[control.name], _ANYTHING
    for condition in setting.conditions:
        yield [condition.table.value, condition.table.ambient], condition.patch, _ANYTHING
        yield [condition.table.transfer], condition.patch, _NOT_NEGATIVE
        yield [condition.table.emissivity], condition.patch, _SHARE
    for contact in setting.interfaces.integrands(setting.space):
        yield [contact.formula], contact.patch, _NOT_NEGATIVE
    for variable, patch in zip(tables.variable, setting.variable_patches, strict=True):
        yield [node for node in variable.rate.nodes() if node.operation == "series"], patch, _ANYTHING
    for table in tables.enclosure:
        by_name = table.emissivity if isinstance(table.emissivity, dict) else dict.fromkeys(table.on, table.emissivity)
        for name, formula in by_name.items():
            yield [formula], mesh.select("enclosure", [name], "boundary"), _SHARE
    for pour in setting.pours:
        yield [datum for datum in formulas(pour.mix) if fields_in(datum) <= {T.value}], pour.patch, _ANYTHING


class DataWatch:
    """Watches the data of a run. Its `table` has minus the least and the greatest temperature that each has met."""

    def __init__(self, setting: Setting) -> None:
        space = setting.space
        self._setting = setting
        self._watched = []
        for values, patch, allowed in _data(setting):
            for formula in (f for f in values if fields_in(f) or (f.symbols and allowed == _SHARE)):
                picked = Picked(nodes := space.owned_nodes(patch), space.size)
                arguments = field_arguments(setting.fields, picked)
                place = space.variables_at(nodes, formula.space_symbols)
                self._watched.append((PointFormula(formula, arguments, place, space.size), picked, allowed))
        self.table = np.full((len(self._watched), 2), -np.inf)

    def record(self, at: Point) -> None:
        if not self._watched:
            return
        team = self._setting.space.team
        met = []
        with team.together():
            for function, picked, (low, high) in self._watched:
                state = picked @ at.x[: self._setting.space.size]
                met.append([-state.min(initial=np.inf), state.max(initial=-np.inf)])
                values = np.broadcast_to(function.value(at), state.shape)
                if (wrong := (values < low) | (values > high)).any():
                    datum = function.formula
                    value = f"{values[wrong][0]:g}{datum.place(function.variables(at), wrong)}"
                    raise InputError(f"{datum.key}: must {_WORDS[low, high]}, but the run meets {value}.")
        np.maximum(self.table, team.max(met), out=self.table)

    def warnings(self, slack: float = 5e-3) -> Iterator[str]:
        """Names the tables that the run has left. The share `slack` of their range passes as an error of the grids."""
        met: dict[str, tuple[Series, float, float]] = {}
        for (function, _, _), (below, highest) in zip(self._watched, self.table, strict=True):
            for node in function.formula.nodes():
                if node.operation == "series" and node.args == (T,):
                    _, low, high = met.get(node.value.origin, (node.value, np.inf, -np.inf))
                    met[node.value.origin] = (node.value, min(low, -below), max(high, highest))
        for origin, (series, low, high) in met.items():
            first, last = series.times[[0, -1]]
            if max(first - low, high - last) > slack * (last - first):
                unit = self._setting.space.team.units.state
                yield (
                    f"{origin}: its table goes from T = {unit.span(first, last)}, but the run from "
                    f"{unit.span(low, high, '.4g')}. The end values are held there."
                )
