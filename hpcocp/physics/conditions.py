"""The [[boundary]] entries laid out on the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.equation import Boundary
from hpcocp.case.schema.pipes import Pipe
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError, Mistakes
from hpcocp.mesh.mesh import Mesh, Patch


@dataclass(frozen=True)
class Condition:
    """One [[boundary]] entry, with the facets on which it holds."""

    key: str
    table: Boundary
    patch: Patch


def lay_out_walls(mesh: Mesh, pipes: tuple[Pipe, ...]) -> dict[str, Patch]:
    """Gives the meshed walls by the key of their pipe."""
    walls: dict[str, Patch] = {}
    for key, pipe in keyed("pipe", pipes):
        if pipe.wall:
            wall = mesh.select(f"{key}.wall", pipe.wall, "boundary")
            if mesh.team.any(~np.isin(wall.members, mesh.part.exterior)):
                raise InputError(f"{key}.wall: has solid on both sides. Leave the bore empty, or remove `wall`.")
            for earlier, patch in walls.items():
                if mesh.team.any(np.isin(wall.members, patch.members)):
                    raise InputError(f"{key}.wall: shares facets with {earlier}.wall. Give each bore a set of its own.")
            walls[key] = wall
    return walls


def _off_the_walls(mesh: Mesh, key: str, table: Boundary, walls: dict[str, Patch]) -> Patch:
    """A set such as "boundary" ends at a pipe's wall. Only one that lies wholly on walls acts there."""
    patch = mesh.select(f"{key}.on", table.on, "boundary")
    if not walls:
        return patch
    wet = np.concatenate([wall.members for wall in walls.values()])
    sets = [mesh.select(f"{key}.on", [name], "boundary").members for name in table.on]
    meant = [members for members in sets if not mesh.team.any(~np.isin(members, wet))]
    if meant and table.type == "robin":
        mesh.team.warn(Code.INPUT_READ_AS, f"{key} lies on a pipe's wall, where it adds to the water's film.")
    return patch.take(~np.isin(patch.members, np.setdiff1d(wet, np.concatenate([wet[:0], *meant]))))


def lay_out_conditions(mesh: Mesh, boundaries: tuple[Boundary, ...], walls: dict[str, Patch]) -> list[Condition]:
    """On the same facets Neumann and Robin conditions add up, but if one of two is Dirichlet the later wins."""
    mistakes = Mistakes()
    written = []
    for key, table in keyed("boundary", boundaries):
        with mistakes.catch():
            written.append(Condition(key, table, _off_the_walls(mesh, key, table, walls)))
    conditions = []
    for index, condition in enumerate(written):
        facets = condition.patch.members
        for later in written[index + 1 :]:
            shared = np.isin(facets, later.patch.members)
            if "dirichlet" in (condition.table.type, later.table.type):
                facets = facets[~shared]
            elif condition.table.type == later.table.type and mesh.team.any(shared):
                message = f"{condition.key} and {later.key} share facets, where their fluxes add up."
                mesh.team.warn(Code.INPUT_READ_AS, message)
        if not mesh.team.any(len(facets)):
            mistakes.add(
                f"{condition.key}: has no effect, as later entries cover all its facets. Move it down or remove it."
            )
        conditions.append(Condition(condition.key, condition.table, Patch("boundary", facets)))
    mistakes.raise_any()
    return conditions


def control_patches(mesh: Mesh, controls: Sequence[Control]) -> dict[str, Patch]:
    mistakes = Mistakes()
    patches = {}
    for key, control in keyed("control", tuple(controls)):
        with mistakes.catch():
            if control.type in ("flux", "dirichlet"):
                patches[control.name] = mesh.select(f"{key}.on", control.on, "boundary")
            elif control.is_field:
                patches[control.name] = mesh.place(key, control)
            elif control.type != "parameter":
                patches[control.name] = mesh.place(key, control, "region")
    mistakes.raise_any()
    return patches
