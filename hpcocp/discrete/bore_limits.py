"""Lets a limit on T in a region see the bores of its heaters, which are hotter than the nodes of coarse cells."""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula
from hpcocp.expr.pointwise import T, field, fields_in
from hpcocp.goals.places import Nodes, Sums
from hpcocp.physics.heaters.axis import from_path, lengths
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.presence import Presence
from hpcocp.physics.heaters.sheath import Sheath
from hpcocp.stepping.observables import Composed
from hpcocp.stepping.sheaths import WithBores, sheath_of
from hpcocp.stepping.stepper import Stepper

_NAME = "state with bores"  # no variable can have this name


def _hosts(heater: Heater, place: Nodes, taken: list[int], wanted: Array) -> list[int]:
    """Gives each `wanted` slab a node of the place near its start: one that is not `taken`, while there are such."""
    space, mesh, points = heater.space, heater.space.mesh, heater.axis.nominal
    middles = heater.wall.slabs(points).mean(axis=1)
    places = space.points[place.nodes][:, mesh.part.axes]
    distances = np.sqrt(from_path(places, points))
    few = 10 * len(middles) + len(taken)
    nearest = np.sort(np.concatenate(mesh.team.comm.allgather(np.sort(distances)[:few])))[:few]
    near = np.flatnonzero(distances <= nearest[-1] + mesh.tolerance)
    local = space.numbers[place.nodes[near]], space.start + place.nodes[near], places[near]
    numbers, nodes, places = map(np.concatenate, zip(*mesh.team.comm.allgather(local), strict=True))
    hosts: list[int] = []
    for middle, counts in zip(middles, wanted, strict=True):
        by_distance = nodes[np.lexsort((numbers, np.round(lengths(places - middle) / mesh.tolerance / 1e3)))]
        free = by_distance[~np.isin(by_distance, taken + hosts)]
        hosts.append(int(np.append(free, by_distance)[0]) if counts else -1)
    return hosts


def with_bores(
    stepper: Stepper, place: Nodes | Sums, formula: Formula, limit: Formula, one_sided: bool
) -> Composed | None:
    """Gives a formula in T on a region with heaters. The nodes that stand for one that moves lose their points.

    Those nodes stay behind, where data that vary in space are not the heater's. Such data leave it to the mesh.
    """
    if not isinstance(place, Nodes) or place.patch.kind != "region" or fields_in(formula) != {T.value}:
        return None
    walls: list[Sheath] = []
    presences: list[Presence] = []
    hosts: list[int] = []
    for heater in stepper.model.heaters:
        if heater.axis.names and (formula.space_symbols or limit.space_symbols):
            continue
        presence = Presence(heater, place.patch)
        may_count = np.ones(heater.wall.count, bool) if heater.axis.names else presence.at({})[0][:-1] > 0
        own = _hosts(heater, place, hosts, may_count)
        if max(own) >= 0:
            walls.append(sheath_of(stepper.model, heater, fit=False))
            presences.append(presence)
            hosts += own
        if heater.axis.names:
            place.points[np.isin(stepper.space.start + place.nodes, own)] = np.nan
    if not walls:
        return None
    raised = formula.substitute({T.value: field(_NAME)}).labelled(formula.key)
    bores = WithBores(walls, presences, np.array(hosts), one_sided)
    return Composed(stepper.space, raised, {_NAME: bores}, place.nodes)
