"""Refuses a layer or a spot that is too narrow for the points at which its formula is taken.

Every formula of the case is held against the nodes, unless `_parts` says that it is taken otherwise.
So a new key is guarded from the start.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from hpcocp.case.case import formulas, keyed
from hpcocp.case.schema.values import Table
from hpcocp.errors import TooCoarse
from hpcocp.expr.formula import COMPARISONS, Formula, number
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.expr.separate import separate
from hpcocp.fem.blind_spots import misses_layer
from hpcocp.fem.subdivision import jumps_in_space, sharp_parts
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.branches import portion_of, within_cells
from hpcocp.physics.checks.layers import moments
from hpcocp.physics.checks.temperatures import draws_layers, judged_states
from hpcocp.physics.setting import Setting

_IN_LAYERS = ("conductivity", "source", "reaction", "capacity", "density", "specific_heat", "latent_heat")
_ON_BOUNDARIES = ("boundary", "enclosure", "support")
# These are no densities on cells or facets. A pipe looks after its own path.
_POINTWISE = ("parameters", "mesh", "output", "exact", "constraint", "measurement", "pipe")

# A part of a formula, where it is taken, and whether at the nodes or else at quadrature points.
Sampled = tuple[Formula, Patch, bool]


def _unless_integrated(formula: Formula, patch: Patch, at_nodes: bool) -> Iterator[Sampled]:
    """Cells are subdivided for the factors in space, and for a rest that has neither fields nor controls."""
    rest = separate(formula)[1]
    if at_nodes or rest.changing_symbols - {"t"}:
        yield rest, patch, at_nodes


def _between_jumps(setting: Setting, formula: Formula, patch: Patch) -> Iterator[Sampled]:
    """An initial value's jumps are mixed as joints, and its branches are taken at the nodes."""
    if any(part.operation not in COMPARISONS for part in sharp_parts(formula)):
        for branch, portion in within_cells(setting.space, formula, portion_of(setting.space, patch)):
            yield branch, portion.cells, True


def _parts(setting: Setting, name: str, table: Any, key: str, formula: Formula, patch: Patch) -> Iterator[Sampled]:
    """Gives what is not integrated on subdivided cells, of one formula in the case's table of this `name`."""
    tables = setting.tables
    match name, key:
        case "equation", _ if key in _IN_LAYERS:
            pass  # `layers.py` holds these to a closer limit
        case "boundary", "value" | "transfer" | "emissivity" if table.type != "dirichlet":
            pass  # and these
        case "boundary", "ambient":
            radiates = table.type == "radiation"
            seen = (setting.emission(formula) if radiates else formula).labelled(formula.key)
            yield from _unless_integrated(seen, patch, radiates or bool(fields_in(table.transfer + formula)))
        case "equation", "initial" if not tables.time:
            pass  # a first guess
        case "equation" | "variable", "initial" if tables.time and tables.equation.type == "heat":
            yield from _between_jumps(setting, formula, patch)
        case ("variable", "heat") | ("enclosure", "emissivity"):
            yield from _unless_integrated(formula, patch, True)
        case "concrete", "heat":
            yield from _unless_integrated(formula, patch, False)
        case "interface", "transfer" if not fields_in(formula):
            yield from _unless_integrated(formula, patch, False)
        case "control", "shape" if table.type == "initial" and tables.equation.type == "heat":
            yield from _between_jumps(setting, formula, patch)
        case "control", "shape" if table.type not in ("source", "flux"):
            yield formula, patch, True
        case "control", "shape" if table.in_space and not jumps_in_space(formula):
            yield formula, patch, True
        case "objective", "weight" | "of" if table.type == "integral":
            yield formula, patch, True
        case "objective", "weight" if table.type in ("tracking", "terminal"):
            yield formula, patch, False
        case "control" | "objective", _:
            pass  # bounds, prices and targets say what is wanted at each point
        case "sheet", "capacity" | "density" | "specific_heat":
            yield from _unless_integrated(formula, patch, bool(fields_in(formula)))
        case ("equation", "velocity") | ("mechanics" | "interface", _):
            yield formula, patch, False
        case _:
            yield formula, patch, True


def _placed_tables(setting: Setting, goals: Mapping[str, Any]) -> Iterator[tuple[str, Table, Patch]]:
    """Gives the case's tables that draw layers, each with its name and the cells or facets that it is for."""
    mesh = setting.space.mesh
    for name, value in setting.tables:
        entries = keyed(name, value) if isinstance(value, tuple) else [(name, value)]
        for index, (key, table) in enumerate(entries):
            if name in _POINTWISE or not any(map(sharp_parts, formulas(table))):
                continue
            place: Patch | None
            if name == "interface":
                place = setting.interfaces.contacts(setting.space)[index].patch
            elif name == "sheet":
                place = setting.sheets[index].patch
            elif name == "control":
                place = setting.control_patches.get(table.name)
            elif name == "objective":
                place = goals[key]
            elif "on" in type(table).model_fields:
                place = mesh.place(key, table, "boundary" if name in _ON_BOUNDARIES else "region")
            else:
                place = mesh.everywhere
            if isinstance(place, Patch) and setting.space.element_of(place.kind).dimension:
                yield name, table, place


def _sampled_data(setting: Setting, goals: Mapping[str, Any]) -> Iterator[Sampled]:
    mesh = setting.space.mesh
    for name, table, place in _placed_tables(setting, goals):
        for key, value in table:
            by_set = value if isinstance(value, Mapping) else {None: value}
            for set_name, data in by_set.items():
                for formula in filter(sharp_parts, formulas(data)):
                    patch = mesh.select(f"{name}.{key}", [set_name], place.kind) if set_name else place
                    yield from _parts(setting, name, table, key, formula, patch)


def refuse_missed_layers(setting: Setting, goals: Mapping[str, Any], under_way: float = 0.5) -> None:
    """The data are taken at a few temperatures, and with the controls as they start. `goals` has their places."""
    course = setting.course
    for part, patch, at_nodes in _sampled_data(setting, goals):
        # With the variables under way, neither a^n nor (1 - a)^n hides a rate.
        datum = part.substitute(dict.fromkeys(part.changing_symbols - {"t", T.value, *course}, number(under_way)))
        if not draws_layers(setting, datum):
            continue
        states = (setting.typical(datum.substitute(state)) for state in judged_states(setting, datum))
        for typical, at in ((f, at) for f in states if f.space_symbols for at in moments(f, course)):
            if misses_layer(setting.space, typical, patch, at, at_nodes):
                raise TooCoarse(
                    f"{part.key}: has a layer or a spot that is too narrow for the mesh, whose "
                    f"{'nodes' if at_nodes else 'quadrature points'} would miss it or widen it. "
                    "Refine the mesh there, or make it a region of the mesh.",
                    mesh=setting.space.mesh,
                    cells=setting.space.mesh.cells_of_changes(typical, patch, at),
                )
