"""Finite volumes around nodes, which turn a problem into dy/dt = rates(y, data).

Each layer has its own nodes, with half a volume at either end. A node's unknowns are its energy
H(T) - heat * degree, which only fluxes and sources change, and the variable of the kinetics if
there are any. A loop's memory comes last. `rates` also takes many y at once, as rows.
"""

from collections.abc import Sequence

import numpy as np

from reference import feedback
from reference.enthalpy import tables
from reference.laws import KELVIN, Array, at
from reference.problem import Contact, Face, Gap, Problem
from reference.signals import value

SIGMA = 5.670374419e-8
TIGHT = 300  # a held face or a perfect joint conducts so many times better than the cell beside it


def face_data(face: Face, t: float) -> list[float]:
    """Returns the factors in which a face's flux is linear. Their means give the flux's mean."""
    if face.temperature is not None:
        return [value(face.temperature, t), 0, 0, 0, 0]
    transfer, grey = value(face.transfer, t), SIGMA * value(face.emissivity, t)
    glow = grey * (value(face.walls, t) + KELVIN) ** 4
    return [value(face.flux, t), transfer * value(face.ambient, t), transfer, glow, grey]


def fourth_power(temperature: Array) -> Array:
    absolute = temperature + KELVIN
    return absolute * abs(absolute) ** 3  # it keeps rising, also for a wild trial below 0 K


def carried(values: Array, x: Array, inflow: Array | float) -> Array:
    """Returns what enters each volume minus what leaves it at unit speed, by van Leer's scheme."""
    slopes = np.diff(values) / np.diff(x)
    before, after = slopes[..., :-1], slopes[..., 1:]
    slopes[..., 1:] = (before * abs(after) + abs(before) * after) / (abs(before) + abs(after) + 1e-300)
    passing = np.empty((*values.shape[:-1], len(x) + 1))
    passing[..., 0], passing[..., -1] = inflow, values[..., -1]
    passing[..., 1:-1] = values[..., :-1] + slopes * np.diff(x) / 2
    return -np.diff(passing)


class Volumes:
    def __init__(self, problem: Problem, nodes: Sequence[Array]) -> None:
        """Takes the nodes of each layer."""
        self.problem, self.nodes = problem, nodes
        self.x = np.concatenate(nodes)
        ends = np.cumsum([len(x) for x in nodes])
        self.parts = [slice(end - len(x), end) for x, end in zip(nodes, ends, strict=True)]
        self.fields = 2 if any(layer.kinetics for layer in problem.layers) else 1
        self._unknowns = self.fields * len(self.x)
        self._tables = [tables(layer.material) for layer in problem.layers]
        self._volumes, self._conductances, self._tight = np.empty_like(self.x), [], []
        for layer, part, x in zip(problem.layers, self.parts, nodes, strict=True):
            walls = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
            self._volumes[part] = problem.volume(walls[:-1], walls[1:])
            self._conductances.append(problem.area(walls[1:-1]) / np.diff(x))
            self._tight.append(TIGHT * at(layer.material.conductivity, layer.initial) / (x[1] - x[0]))
        if problem.loop:
            part = self.parts[problem.layer_at(problem.loop.probe)]
            self._sensor = np.zeros_like(self.x)
            units = np.eye(part.stop - part.start)
            self._sensor[part] = [np.interp(problem.loop.probe, self.x[part], unit) for unit in units]

    def start(self) -> Array:
        nodal = np.zeros((len(self.x), self.fields))
        for layer, part, table in zip(self.problem.layers, self.parts, self._tables, strict=True):
            nodal[part, 0] = table.enthalpy(layer.initial)
            if kinetics := layer.kinetics:
                nodal[part, 0] -= kinetics.heat * kinetics.degree(kinetics.initial)
                nodal[part, 1] = kinetics.initial
        if not self.problem.loop:
            return nodal.ravel()
        return np.append(nodal, [0, self.temperatures(nodal.ravel()) @ self._sensor, 0])

    def per_kelvin(self) -> Array:
        """Returns, for each unknown, a change that matters about as much as one kelvin."""
        sizes = np.full((len(self.x), self.fields), 0.01)
        for layer, part in zip(self.problem.layers, self.parts, strict=True):
            sizes[part, 0] = np.min(at(layer.material.capacity, np.arange(0.0, 1000, 50)))
        loop = self.problem.loop
        return np.append(sizes, [abs(loop.gain), 1, abs(loop.gain)] if loop else [])

    def data(self, t: float) -> list[float]:
        """Returns five numbers for each face, the set-point, and each layer's source."""
        problem = self.problem
        setpoint = value(problem.loop.setpoint, t) if problem.loop else 0.0
        sources = [value(layer.source, t) for layer in problem.layers]
        return [*face_data(problem.left, t), *face_data(problem.right, t), setpoint, *sources]

    def energies(self, y: Array) -> Array:
        return y[..., : self._unknowns : self.fields]

    def variables(self, y: Array) -> Array:
        return y[..., 1 : self._unknowns : self.fields]

    def temperatures(self, y: Array) -> Array:
        temperatures = self.energies(y).copy()
        for layer, part, table in zip(self.problem.layers, self.parts, self._tables, strict=True):
            enthalpy = temperatures[..., part]
            if kinetics := layer.kinetics:
                enthalpy += kinetics.heat * kinetics.degree(self.variables(y)[..., part])
            temperatures[..., part] = table.temperature(enthalpy)
        return temperatures

    def sampled(self, y: Array, t: float) -> Array:
        """Returns y after the loop has taken a sample."""
        loop, reading = self.problem.loop, self.temperatures(y) @ self._sensor
        elapsed = loop.period if t > loop.period / 2 else 0.0
        memory = feedback.sampled(loop, y[self._unknowns :], reading, value(loop.setpoint, t), elapsed)
        return np.append(y[: self._unknowns], memory)

    def rates(self, y: Array, data: Sequence[float], present: int) -> Array:
        """Returns dy/dt while the first `present` layers are there."""
        problem, rates, temperatures = self.problem, np.zeros(y.shape), self.temperatures(y)
        gains, sources, driven_flux = self.energies(rates), list(data[11:]), 0.0
        if loop := problem.loop:
            memory, reading = y[..., self._unknowns :], temperatures @ self._sensor
            output, rates[..., self._unknowns :] = feedback.output_and_rates(loop, memory, reading, data[10])
            if loop.layer is None:
                driven_flux = output
            else:
                sources[loop.layer] += output[..., None]
        for index, part in enumerate(self.parts[:present]):
            self._add_layer(index, y, temperatures[..., part], sources[index], rates)
            if index:
                first = part.start
                flow = self._joint_flow(index, temperatures.T[first - 1], temperatures.T[first])
                gains.T[first - 1] -= flow
                gains.T[first] += flow
        last = self.parts[present - 1].stop - 1
        left = self._face_flux(problem.left, data[:5], temperatures.T[0], 0)
        right = self._face_flux(problem.right, data[5:10], temperatures.T[last], present - 1)
        gains.T[0] += problem.area(self.x[0]) * left
        gains.T[last] += problem.area(self.x[last]) * (right + driven_flux)
        gains /= self._volumes
        return rates

    def _add_layer(self, index: int, y: Array, temperatures: Array, source: Array, rates: Array) -> None:
        """Adds the watts of conduction, source and flow, and sets the rates of the kinetics."""
        part, velocity = self.parts[index], self.problem.velocity
        gains, kirchhoff = self.energies(rates)[..., part], self._tables[index].kirchhoff(temperatures)
        leftwards = self._conductances[index] * (kirchhoff[..., 1:] - kirchhoff[..., :-1])
        gains += source * self._volumes[part]
        gains[..., :-1] += leftwards
        gains[..., 1:] -= leftwards
        if kinetics := self.problem.layers[index].kinetics:
            variables = self.variables(y)[..., part]
            self.variables(rates)[..., part] = kinetics.rate(temperatures, variables)
        if velocity:
            # What flows in has the inlet's temperature, and has not reacted yet.
            inflow = self._tables[index].enthalpy(temperatures[..., 0])
            if kinetics:
                inflow = inflow - kinetics.heat * kinetics.degree(kinetics.initial)
                moved = carried(variables, self.x, kinetics.initial)
                self.variables(rates)[..., part] += velocity * moved / self._volumes
            gains += velocity * carried(self.energies(y), self.x, inflow)

    def _joint_flow(self, index: int, before: Array, after: Array) -> Array:
        """Returns the watts that a layer gets from the one before it."""
        inner, outer = self.problem.area(self.nodes[index - 1][-1]), self.problem.area(self.nodes[index][0])
        match self.problem.layers[index].joint:
            case Contact(transfer):
                return inner * at(transfer, (before + after) / 2) * (before - after)
            case Gap(_, (first, second)):
                resistance = 1 / (first * inner) + (1 / second - 1) / outer
                return SIGMA * (fourth_power(before) - fourth_power(after)) / resistance
        return inner * min(self._tight[index - 1 : index + 1]) * (before - after)

    def _face_flux(self, face: Face, data: Sequence[float], temperature: Array, layer: int) -> Array:
        if face.temperature is not None:
            return self._tight[layer] * (data[0] - temperature)
        flux, supply, transfer, glow, grey = data
        film = at(face.boiling, temperature) * (supply - transfer * temperature)
        return flux + film + glow - grey * fourth_power(temperature)
