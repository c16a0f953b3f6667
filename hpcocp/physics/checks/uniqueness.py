"""A stationary state is unique only if something ties the temperature of every piece of the body."""

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import FIELD, ONE, Formula, apply
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.mesh.mesh import Patch
from hpcocp.mesh.part import PIECE
from hpcocp.physics.model import Model


def _tie(inflow: Formula, patch: Patch) -> Integrand:
    """Gives an integrand that is not 0 where the inflow changes with the temperature, or may do so."""
    slope = derivative(inflow, T.value)
    return Integrand(apply("abs", ONE if fields_in(slope) else slope).labelled(inflow.key), patch)


def refuse_floating_pieces(model: Model) -> None:
    space = model.space
    setting = model.setting
    tables = setting.tables
    integrands = [_tie(inflow.formula, inflow.patch) for inflow in model.inflows if inflow.patch]
    # A closed enclosure ties its pieces only to each other.
    held_elsewhere = tables.boundary or tables.pipe or tables.equation.given("reaction")
    for table in tables.enclosure:
        if table.ambient or held_elsewhere:
            integrands.append(Integrand(ONE, space.mesh.select("enclosure", table.on, "boundary")))
    tied = assemble_load(space, integrands, setting.at_start) != 0
    tied[model.dirichlet.nodes] = True
    piece = np.rint(space.at_nodes.get(FIELD + PIECE, np.zeros(space.size))).astype(int)
    count = space.team.max(piece.max(initial=0)) + 1
    floating = np.flatnonzero(space.team.sum(np.bincount(piece[tied], minlength=count)) == 0)
    if model.pipes:
        network = model.pipes.network
        arcs, nodes = network.means.nonzero()
        passes = np.zeros((count, len(tables.pipe)))
        passes[piece[nodes], network.pipe_of_arc[arcs]] = 1
        passes = space.team.sum(passes)[floating] > 0
        model.pipes.data.only_sinks = [np.flatnonzero(pipes) for pipes in passes if pipes.any()]
        floating = floating[~passes.any(axis=1)]
    if not len(floating):
        return
    corner = space.team.min(space.points[: space.size][piece == floating[0]].min(axis=0, initial=np.inf))
    where = space.team.units.length.point(corner[axis] for axis in space.mesh.part.axes)
    what = "the body" if count == 1 else f"the separate piece of the mesh that starts at {where}"
    raise InputError(
        f"boundary: the stationary state is not unique, since any constant can be added to it in {what}. "
        "Give it a dirichlet or robin [[boundary]] or an equation.reaction, or add [time]."
    )
