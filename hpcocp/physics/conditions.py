"""The [[boundary]] entries laid out on the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.case.schema.controls import Control
from hpcocp.case.schema.equation import Boundary
from hpcocp.diagnostics import Code
from hpcocp.errors import Mistakes
from hpcocp.mesh.mesh import Mesh, Patch


@dataclass(frozen=True)
class Condition:
    """One [[boundary]] entry, with the facets on which it holds."""

    key: str
    table: Boundary
    patch: Patch


def lay_out_conditions(mesh: Mesh, boundaries: tuple[Boundary, ...]) -> list[Condition]:
    """On the same facets Neumann and Robin conditions add up, but if one of two is Dirichlet the later wins."""
    mistakes = Mistakes()
    written = []
    for key, table in keyed("boundary", boundaries):
        with mistakes.catch():
            written.append(Condition(key, table, mesh.select(f"{key}.on", table.on, "boundary")))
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
