"""A slab that is heated or cooled through its skin. Its core, at x = 0, is a plane of symmetry."""

from dataclasses import dataclass, field

import numpy as np
from reference.laws import Kamal, Lethality, Peak

SECONDS = {"s": 1, "min": 60, "h": 3600}
TYPES = {"heater": "flux", "source": "source"}  # the other controls are parameters


@dataclass
class Control:
    """Its name tells how it acts: as `ambient`, `transfer`, `heater`, `source`, `current` or `duration`."""

    name: str
    lower: float
    upper: float
    size: float  # the span of the values that make sense
    witness: list[float]  # at even distances in time: a schedule that meets the limits, unless they were tightened
    varies: str = "time"
    segments: int | None = None
    hold: bool = False
    cost: float = 0.0
    price: float = 0.0
    reference: float = 0.0
    slew: float | None = None
    start: float | None = None

    def entry(self):
        entry = {"name": self.name, "type": TYPES.get(self.name, "parameter"), "varies": self.varies}
        entry |= {"on": "xmax"} if self.name == "heater" else {}
        entry |= {"interpolation": "hold"} if self.hold else {}
        entry |= {
            key: getattr(self, key) for key in ("segments", "cost", "price", "reference", "slew") if getattr(self, key)
        }
        values = {"lower": self.lower, "upper": self.upper, "start": self.start}
        return entry | {key: value for key, value in values.items() if value is not None and np.isfinite(value)}


@dataclass
class Goal:
    """An objective, which has a `weight`, or a constraint, which has a `limit`."""

    type: str
    of: str = "T"  # or liquid, degree, or damage
    on: str = "domain"  # or core, or skin
    when: str = "always"  # or late, which is the second half, or end
    weight: float = 0.0
    target: float = 0.0
    rise: float = 0.0  # the time in which the target comes from the initial temperature, but for 1/e
    limit: float = 0.0


@dataclass
class Slab:
    kinds: list[str]
    thickness: float
    capacity: float | Peak
    conductivity: float
    initial: float
    swing: float  # from there to the temperature that the plant can reach; below 0 if it cools
    transfer: float
    ambient: float
    cells: int
    steps: int
    end: float = 0.0  # in the unit of time
    unit: str = "s"
    softening: float = 0.0  # the conductivity is times 1 + softening * tanh((T - initial) / swing)
    emissivity: float = 0.0
    resistance: float = 0.0  # the source is this times the square of the current
    melting: tuple[float, float, float] | None = None  # latent heat, solidus and liquidus
    kinetics: Kamal | Lethality | None = None
    controls: list[Control] = field(default_factory=list)
    objectives: list[Goal] = field(default_factory=list)
    limits: list[Goal] = field(default_factory=list)

    def has(self, name):
        return any(control.name == name for control in self.controls)

    def case(self):
        """Has the default scheme and solver. The lumped capacity makes the elements the finite volumes."""
        boundaries = [{"on": "xmax", "type": "robin", "transfer": "transfer", "ambient": "ambient"}]
        if self.emissivity:
            boundaries.append({"on": "xmax", "type": "radiation", "emissivity": self.emissivity, "ambient": "ambient"})
        parameters = {"ambient": self.ambient, "transfer": self.transfer}
        parameters |= {name: value for name, value in [("current", 0), ("duration", self.end)] if self.has(name)}
        case = {
            "title": ", ".join(self.kinds),
            "parameters": parameters,
            "mesh": {"box": [[0], [self.thickness]], "cells": [self.cells]},
            "time": {"unit": self.unit, "end": "duration" if self.has("duration") else self.end, "steps": self.steps},
            "equation": self._equation(),
            "variable": [self._variable()] if self.kinetics else [],
            "boundary": boundaries,
            "control": [control.entry() for control in self.controls],
            "objective": [self._goal(goal) for goal in self.objectives],
            "constraint": [self._goal(goal) for goal in self.limits],
            "output": {"probes": {"core": [0], "skin": [self.thickness]}, "every": 0, "accuracy": False},
        }
        return {key: value for key, value in case.items() if value}

    def _equation(self):
        equation = {"capacity": self.capacity, "conductivity": self.conductivity, "initial": self.initial}
        if isinstance(peak := self.capacity, Peak):
            equation["capacity"] = f"{peak.base} * (1 + {peak.height} * exp(-((T - {peak.centre}) / {peak.width})^2))"
        if self.softening:
            equation["conductivity"] = (
                f"{self.conductivity} * (1 + {self.softening} * tanh((T - {self.initial}) / {self.swing}))"
            )
        if self.melting:
            equation |= dict(zip(("latent_heat", "solidus", "liquidus"), self.melting, strict=True))
        if self.resistance:
            equation["source"] = f"{self.resistance} * current^2"
        return equation | {"lumped": True}

    def _variable(self):
        law, seconds = self.kinetics, SECONDS[self.unit]
        if isinstance(law, Lethality):
            return {"name": "degree", "rate": f"{seconds} / 60 * 10^((T - 121.1) / 10)"}
        warmth = f"exp({law.activation} * (1 / ({law.onset} + 273.15) - 1 / (T + 273.15)))"
        rate = f"{seconds} * {law.speed} * (1 + {law.boost} * degree) * (1 - degree)^{law.order} * {warmth}"
        return {"name": "degree", "rate": rate, "heat": law.heat}

    def _goal(self, goal):
        if goal.type == "energy":
            return {"type": "energy", "controls": ["heater"], "limit": goal.limit}
        entry = {"type": goal.type}
        if goal.of != "T":
            damage = f"exp(4 * ((T - {self.initial}) / {self.swing} - 1))"
            entry["of"] = damage if goal.of == "damage" else goal.of
        if goal.on != "domain":
            entry["on"] = goal.on
        if goal.when == "late":
            entry["during"] = ["duration / 2" if self.has("duration") else self.end / 2, "end"]
        if goal.when == "end" and goal.type != "terminal":
            entry["at"] = "end"
        if goal.type in ("tracking", "terminal", "minimax"):
            rising = f"{goal.target} + ({self.initial} - {goal.target}) * exp(-t / {goal.rise})"
            entry["target"] = rising if goal.rise else goal.target
        return entry | ({"weight": goal.weight} if goal.weight else {"limit": goal.limit})
