"""Refuses a sheet that is not thin: it has one temperature through its thickness, so it cannot insulate."""

import copy
from collections.abc import Iterable, Mapping

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, number
from hpcocp.expr.pointwise import T
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.heat.boundary_flux import exchanged
from hpcocp.physics.materials import diagonal
from hpcocp.physics.setting import Setting
from hpcocp.physics.sheets import LaidSheet


def _greatest(setting: Setting, formula: Formula, patch: Patch, where: Array | bool = True) -> Array:
    """Gives a datum's greatest value over the run, at the typical temperature; and 0 except `where` it acts."""
    mesh = setting.space.mesh
    typical = setting.typical(formula)
    place = mesh.variables(typical.space_symbols, patch, mesh.centroid(patch.kind))
    moments = {name: np.asarray(values)[:: max(len(values) // 16, 1)] for name, values in setting.course.items()}
    values = np.atleast_2d(typical.evaluate(moments | place)).max(axis=1)
    return np.asarray(np.where(where, np.broadcast_to(values, patch.members.shape), 0))


def _among(facets: Patch, patches: Iterable[Patch]) -> Array:
    return np.isin(facets.members, np.concatenate([[], *(patch.members for patch in patches)]))


def _films(setting: Setting, facets: Patch) -> Array:
    """Gives the slope in T of the heat that each facet loses. It is infinite if that is held, or wet by a pipe."""
    held = [setting.control_patches[control.name] for control in setting.tables.control if control.type == "dirichlet"]
    films = np.where(_among(facets, [*held, *setting.walls.values()]), np.inf, 0)
    for condition in setting.conditions:
        acts = np.isin(facets.members, condition.patch.members)
        if condition.table.type == "dirichlet":
            films[acts] = np.inf
        else:
            loss = exchanged(setting, condition.table) - condition.table.value
            films += np.abs(_greatest(setting, derivative(loss, T.value), facets, acts))
    return films


def _conductance_of_body(setting: Setting) -> float:
    """Gives the power that keeps the whole body one degree warmer, or makes it so within the run."""
    if setting.tables.pipe:  # a guess on the safe side
        return np.inf
    mesh = setting.space.mesh
    surface = Patch("boundary", mesh.part.exterior)
    parts = [(_films(setting, surface), surface)]
    if time := setting.tables.time:
        seconds = time.end * setting.seconds_per_unit
        parts += [(_greatest(setting, c, cells) / seconds, cells) for c, cells in setting.materials.capacity]
    sizes = (mesh.weights(patch, mesh.centroid(patch.kind), np.ones(1))[:, 0] for _, patch in parts)
    total = sum(values[size > 0] @ size[size > 0] for (values, _), size in zip(parts, sizes, strict=True))
    return float(mesh.team.sum(total))


def _fed_surfaces(setting: Setting) -> list[Patch]:
    """Gives where heat enters that no film governs: from given fluxes, and from other surfaces."""
    mesh = setting.space.mesh
    fed = [each.patch for each in setting.conditions if each.table.type == "neumann" and each.table.value != ZERO]
    fed += [setting.control_patches[control.name] for control in setting.tables.control if control.type == "flux"]
    return fed + [mesh.select("enclosure", table.on, "boundary") for table in setting.tables.enclosure]


def _resistances_outside(setting: Setting, facets: Patch) -> Array:
    """Gives 1 / film on each facet. Heat that crosses a buried or a fed sheet leaves by all films, or is stored."""
    mesh = setting.space.mesh
    films = _films(setting, facets)
    is_crossed = ~np.isin(facets.members, mesh.part.exterior) | _among(facets, _fed_surfaces(setting))
    of_body = _conductance_of_body(setting) / mesh.measure(facets)
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.where(is_crossed, np.maximum(films, of_body), films))


def _resistances_inside(setting: Setting, facets: Patch) -> Array:
    """Gives depth / conductivity, with the mean depth of the body behind the sheet, or its width if that is less."""
    mesh = setting.space.mesh
    area = mesh.measure(facets)
    depth = mesh.measure(mesh.everywhere) / area
    if mesh.dimension == 3 or (mesh.dimension == 2 and not mesh.axisymmetric):
        depth = min(depth, area ** (1 / (mesh.dimension - 1)))
    conductivities = np.zeros(len(facets.members))
    for tensor, cells in setting.materials.conductivity:
        behind = np.isin(facets.members // (mesh.dimension + 1), cells.members)
        conductivities += np.min([_greatest(setting, k, facets, behind) for k in diagonal(tensor)], axis=0)
    return np.asarray(depth / conductivities)


def _refuse_if_thicker_than_wide(setting: Setting, sheet: LaidSheet) -> None:
    """A surface's width is the root of its area, or its length on a flat mesh. A point has none."""
    mesh = setting.space.mesh
    directions = 2 if mesh.axisymmetric and mesh.dimension == 2 else mesh.dimension - 1
    if not directions:
        return
    width = mesh.measure(sheet.patch) ** (1 / directions)
    thickness = mesh.team.max(_greatest(setting, sheet.table.thickness, sheet.patch).max(initial=0))
    if thickness > width:
        raise InputError(
            f"{sheet.key}.thickness: is {thickness:.3g} m, and its surface is only {width:.3g} m wide. A bare number "
            'is in metres: give it its unit, as in "35 um". Or make the layer a region of the mesh.'
        )


def _refuse_if_thick(setting: Setting, sheet: LaidSheet, most: float) -> None:
    """Its own resistance may be the share `most` of what lies in series with it; its heat's delay, of the run."""
    team = setting.space.team
    facets = sheet.patch
    across = _greatest(setting, sheet.table.thickness / sheet.table.conductivity, facets)
    others = _resistances_outside(setting, facets) + _resistances_inside(setting, facets)
    if team.any(across > most * others):
        raise InputError(
            f"{sheet.key}: is not thin. Its resistance across, thickness / conductivity, is not small beside the "
            "body's, and a sheet has none. Make it a region of the mesh; or leave it out, and put that resistance "
            "into a boundary's transfer, a pipe's resistance or an [[interface]]."
        )
    if setting.tables.time:
        delays = across * _greatest(setting, sheet.capacity, facets) / 3  # of its mean temperature behind its face's
        if (delay := team.max(delays.max(initial=0))) > most * setting.tables.time.end * setting.seconds_per_unit:
            fault = f"Heat takes {delay:.3g} s to soak through it, and a sheet has one temperature."
            raise InputError(f"{sheet.key}: is not thin. {fault} Make it a region of the mesh.")


def refuse_thick_sheets(setting: Setting, most: float = 0.05) -> None:
    for sheet in setting.sheets:
        _refuse_if_thicker_than_wide(setting, sheet)
        _refuse_if_thick(setting, sheet, most)


def refuse_thickened_sheets(setting: Setting, controls: Mapping[str, Array]) -> None:
    """An optimiser may have changed the data. Each parameter control counts by its least and its greatest value."""
    if not (setting.sheets and setting.defaults):
        return
    team = setting.space.team
    names = sorted(setting.defaults.keys() & controls.keys())
    least = {name: team.min(controls[name].min(initial=np.inf)) for name in names}
    greatest = {name: team.max(controls[name].max(initial=-np.inf)) for name in names}
    for values in (least, greatest):
        found = copy.copy(setting)
        held = {name: np.full(len(setting.course["t"]), values[name]) for name in names if name in setting.course}
        found.course = {**setting.course, **held}
        found.coefficients = {name: number(values[name]) for name in setting.coefficients}
        try:
            refuse_thick_sheets(found)
        except InputError as error:
            raise InputError(f"{error} It is so under the controls that were found.") from None
