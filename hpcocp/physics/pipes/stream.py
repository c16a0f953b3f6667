"""From the pipes' data and the water's temperature in each segment to its film, capacity rate and friction."""

import math
from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.pipes import Pipe
from hpcocp.diagnostics import Code
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.physics.pipes.film import ROUND, Shape, aspect_ratio, nusselt, poiseuille, shape_of
from hpcocp.physics.pipes.fluid import Properties, water_at
from hpcocp.physics.pipes.walls import Wall
from hpcocp.physics.pipes.water import PipeNetwork
from hpcocp.physics.setting import Setting

_STANDING = 1e-30  # W/K: the capacity rate of water that does not flow, so that nothing is divided by 0
_STEP = 1e-60  # imaginary, so that a derivative is exact to round-off


class Given(NamedTuple):
    """The pipes' formulas at one moment, or their changes. What a pipe does not give is 0."""

    transfers: Array  # of each arc
    resistances: Array  # of each pipe, as are the rest
    flows: Array
    capacities: Array
    inlets: Array


class Stream(NamedTuple):
    """What follows from those, or its change. The last three are each segment's share in its pipe's number."""

    films: Array  # W/K of each arc
    capacity_rates: Array  # W/K of each segment
    transfer: Array
    reynolds: Array
    pressure_drop: Array


def _section(setting: Setting, pipe: Pipe, wall: Wall | None, wetted: float, off: float = 0.1) -> float:
    """Gives the area that the flow passes. At best, the share `wetted` of the bore's girth lies in the mesh."""
    if wall and not wall.channel.is_round:
        return wall.channel.section
    if wall:
        wetted = wall.channel.section / (math.pi * pipe.diameter**2 / 4)
    parts = round(1 / wetted)
    share = pipe.share or (1 / parts if parts and abs(parts * wetted - 1) < off else 1)
    if pipe.fluid and share < 1 and not pipe.share:
        setting.space.team.warn(
            Code.INPUT_READ_AS,
            f"pipe.{pipe.name}: the mesh has 1/{parts} of its wall, as on a plane of symmetry, so its flow is taken "
            f"as 1/{parts} of the whole pipe's. If it is all of that, set share = 1.",
        )
    return share * math.pi * pipe.diameter**2 / 4


def _shape(setting: Setting, pipe: Pipe, wall: Wall | None) -> Shape:
    if not (pipe.fluid and wall) or wall.channel.is_round:
        return ROUND
    slenderness = wall.channel.slenderness(pipe.share)
    if slenderness < 0.9 * math.pi:
        raise InputError(
            f"pipe.{pipe.name}.wall: is too short in girth to go round a channel of its diameter, so its laminar film "
            "and friction are unknown. If planes of symmetry cut the channel, give the part that is left as `share`."
        )
    setting.space.team.warn(
        Code.INPUT_READ_AS,
        f"pipe.{pipe.name}: is not round, so laminar flow takes the film and the friction of a rectangle with sides "
        f"of 1 to {1 / aspect_ratio(slenderness):.2g}.",
    )
    return shape_of(slenderness)


class Streams:
    """The water in all segments. A `bulk` is its temperature in the middle of each."""

    def __init__(self, setting: Setting, network: PipeNetwork) -> None:
        tables = setting.tables.pipe
        self._network = network
        self._zero = setting.zero_celsius
        self.has_fluid = any(pipe.fluid for pipe in tables)
        pipes = network.pipe_of_segment
        self._is_fluid = np.array([bool(pipe.fluid) for pipe in tables])[pipes]
        self._is_auto = np.array([pipe.is_automatic for pipe in tables])[pipes]
        self._diameters = diameters = np.array([pipe.diameter for pipe in tables])[pipes]
        self._lengths = lengths = network.bores.lengths
        self._of_length = lengths / np.bincount(pipes, lengths)[pipes]
        self._areas = network.by_pipe(network.bores.areas)[pipes]
        wetted = network.by_segment(network.bores.areas) / (math.pi * diameters * lengths)
        walls = network.bores.walls.of_pipe
        sections = [_section(setting, pipe, walls.get(i), wetted[pipes == i].max()) for i, pipe in enumerate(tables)]
        self._sections = np.array(sections)[pipes]
        shapes = [_shape(setting, pipe, walls.get(i)) for i, pipe in enumerate(tables)]
        self._shapes = Shape(*np.array(shapes)[pipes].T)
        # The heating begins where a pipe enters the solid.
        starts = np.cumsum(lengths) - lengths
        entries = np.minimum.reduceat(np.where(wetted > 0, starts, np.inf), network.firsts)
        heated = np.maximum(starts - entries[pipes], 0)
        self._ends = np.array([heated, heated + lengths]) / diameters

    def at(self, given: Given, bulk: Array) -> Stream:
        network = self._network
        pipes, segments = network.pipe_of_segment, network.bores.segments
        transfers = given.transfers
        rates = (given.capacities * given.flows)[pipes]
        reynolds = drops = np.zeros(network.count)
        if self.has_fluid:
            both = water_at(np.concatenate([bulk, given.inlets]) - self._zero)
            water = Properties(*(values[: len(bulk)] for values in both))
            masses = (given.flows * both.density[len(bulk) :])[pipes]  # per second
            rates = rates + self._is_fluid * masses * water.specific_heat
            reynolds = masses / self._sections * self._diameters / water.viscosity
            prandtl = water.viscosity * water.specific_heat / water.conductivity
            automatic = nusselt(reynolds, prandtl, self._ends, self._shapes) * water.conductivity / self._diameters
            transfers = transfers + (self._is_auto * automatic)[segments]
            # Darcy and Weisbach's f L / D rho v^2 / 2, written with f Re.
            speeds = masses / (water.density * self._sections)
            friction = poiseuille(reynolds, self._shapes)
            drops = friction * water.viscosity * speeds * self._lengths / (2 * self._diameters**2)
        films = network.bores.areas * transfers / (1 + transfers * given.resistances[network.pipe_of_arc])
        totals = np.zeros(network.count, films.dtype)
        np.add.at(totals, segments, films)
        return Stream(films, rates + _STANDING, totals / self._areas, reynolds * self._of_length, drops)

    def change(self, given: Given, bulk: Array, of_given: Given | None, of_bulk: float) -> Stream:
        """Gives the derivative along a change of the data and of the bulk, by a complex step."""
        if of_given:
            given = Given(*(value + 1j * _STEP * slope for value, slope in zip(given, of_given, strict=True)))
        return Stream(*(values.imag / _STEP for values in self.at(given, bulk + 1j * _STEP * of_bulk)))
