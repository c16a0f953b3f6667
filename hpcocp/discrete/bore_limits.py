"""Lets a limit on T in a region see the bores of its heaters, which are hotter than the nodes of coarse cells."""

import numpy as np

from hpcocp.expr.formula import Formula
from hpcocp.expr.pointwise import T, field, fields_in
from hpcocp.goals.places import Nodes, Sums
from hpcocp.mesh.locate import locate
from hpcocp.physics.heaters.axis import from_path, lengths
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.sheath import Sheath
from hpcocp.stepping.observables import Composed
from hpcocp.stepping.sheaths import WithBores, sheath_of
from hpcocp.stepping.stepper import Stepper

_NAME = "state with bores"  # no variable can have this name


def _hosts(heater: Heater, place: Nodes, taken: list[int]) -> list[int]:
    """Gives each slab in the place a node of it nearby that is not `taken`, where the case declares the heater."""
    space, mesh, points = heater.space, heater.space.mesh, heater.axis.nominal
    middles = heater.wall.slabs(points).mean(axis=1)
    is_in = np.ones(len(middles), bool)
    if mesh.team.any(len(place.patch.members) < len(mesh.part.cells)):
        depths = locate(mesh.part.points[:, mesh.part.axes], mesh.part.cells[place.patch.members], middles)[1]
        is_in = mesh.team.max(depths.min(axis=1)) > -1e-6
    places = space.points[place.nodes][:, mesh.part.axes]
    distances = np.sqrt(from_path(places, points))
    few = 10 * len(middles) + len(taken)
    nearest = np.sort(np.concatenate(mesh.team.comm.allgather(np.sort(distances)[:few])))[:few]
    near = np.flatnonzero(distances <= nearest[-1] + mesh.tolerance)
    local = space.numbers[place.nodes[near]], space.start + place.nodes[near], places[near]
    numbers, nodes, places = map(np.concatenate, zip(*mesh.team.comm.allgather(local), strict=True))
    hosts: list[int] = []
    for middle, counts in zip(middles, is_in, strict=True):
        by_distance = nodes[np.lexsort((numbers, np.round(lengths(places - middle) / mesh.tolerance / 1e3)))]
        free = by_distance[~np.isin(by_distance, taken + hosts)]
        hosts.append(int(free[0]) if counts and len(free) else -1)
    return hosts


def with_bores(stepper: Stepper, place: Nodes | Sums, formula: Formula, one_sided: bool) -> Composed | None:
    """Gives a formula in T on a region with heaters. The nodes that stand for one that moves lose their points."""
    if not isinstance(place, Nodes) or place.patch.kind != "region" or fields_in(formula) != {T.value}:
        return None
    walls: list[Sheath] = []
    hosts: list[int] = []
    for heater in stepper.model.heaters:
        own = _hosts(heater, place, hosts)
        if max(own) >= 0:
            walls.append(sheath_of(stepper.model, heater, fit=False))
            hosts += own
        if heater.axis.names:
            place.points[np.isin(stepper.space.start + place.nodes, own)] = np.nan
    if not walls:
        return None
    raised = formula.substitute({T.value: field(_NAME)}).labelled(formula.key)
    return Composed(stepper.space, raised, {_NAME: WithBores(walls, np.array(hosts), one_sided)}, place.nodes)
