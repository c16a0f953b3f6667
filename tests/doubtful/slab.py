"""A slab with a heater on its back, a pulse of heat within, and losses from its face; as a case, and solved apart.

The solver shares no code with hpcocp. It takes thousands of samples at once, on the case's own cells and steps, so the
errors of discretisation cancel: finite volumes, implicit Euler, and Thomas's algorithm.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

CELLS, STEPS = 5, 16
KELVIN, STEFAN_BOLTZMANN = 273.15, 5.670374419e-8


@dataclass
class Limit:
    type: str
    confidence: float
    limit: float = 0.0


@dataclass
class Slab:
    """`data` has the nominal values of all parameters, and `widths` the sigmas or half ranges of the uncertain ones."""

    thickness: float
    end: float
    swing: float  # the rise of the temperature that is wanted
    data: dict[str, float]
    pulse: float
    softening: float  # of the conductivity, over the swing
    emissivity: float
    upper: float  # the heater's bound
    segments: int  # of its schedule, or 0 if it is constant
    widths: dict[str, float] = field(default_factory=dict)
    ranges: list[str] = field(default_factory=list)
    fitted: list[str] = field(default_factory=list)
    correlations: np.ndarray | None = None  # of the fitted ones
    limits: list[Limit] = field(default_factory=list)

    @property
    def normals(self):
        return [name for name in self.widths if name not in self.ranges]

    @property
    def cost(self):
        return 1e-3 * (self.swing / self.upper) ** 2

    def case(self, folder):
        """Writes the summary of the fit into the folder."""
        L, end = self.thickness, self.end
        pulse = f"{self.pulse} * exp(-((t - shift) / {0.2 * end})^2) * (1 - ((x - place) / {L})^2)"
        conductivity = f"k * (1 + {self.softening / self.swing} * (T - 20))" if self.softening else "k"
        boundaries = [{"on": "xmax", "type": "robin", "transfer": "h", "ambient": "ambient"}]
        if self.emissivity:
            boundaries.append({"on": "xmax", "type": "radiation", "emissivity": self.emissivity, "ambient": "ambient"})
        heater = {"name": "q", "type": "flux", "on": "xmin", "shape": "efficiency", "lower": 0, "upper": self.upper}
        heater |= {"varies": "time", "segments": self.segments, "interpolation": "hold"} if self.segments else {}
        places = {"minimum": {"on": "xmax", "during": [0.75 * end, "end"]}, "difference": {"probes": ["back", "face"]}}
        equation = {"capacity": "c", "conductivity": conductivity, "initial": "initial", "source": pulse}
        return {
            "parameters": self.data,
            "uncertain": self._uncertain(Path(folder, "summary.json")),
            "mesh": {"box": [[0], [L]], "cells": [CELLS]},
            "time": {"end": end, "steps": STEPS, "scheme": "euler"},
            "equation": equation | {"lumped": True},
            "boundary": boundaries,
            "control": [{"varies": "none", "cost": self.cost * (1 if self.segments else end)} | heater],
            "objective": [{"on": "xmax", "target": f"20 + {self.swing} * (1 - exp(-t / {0.3 * end}))"}],
            "constraint": [vars(limit) | places.get(limit.type, {}) for limit in self.limits],
            "output": {"probes": {"back": [0], "face": [L]}, "every": 0, "accuracy": False},
        }

    def _uncertain(self, path):
        table = {name: {"sigma": width} for name, width in self.widths.items()}
        for name in self.ranges:
            table[name] = {"range": [self.data[name] - self.widths[name], self.data[name] + self.widths[name]]}
        if self.fitted:
            found = {name: {"value": self.data[name], "sigma": self.widths[name]} for name in self.fitted}
            rows = [dict(zip(self.fitted, row, strict=True)) for row in self.correlations.tolist()]
            correlations = dict(zip(self.fitted, rows, strict=True))
            path.write_text(json.dumps({"status": "converged", "controls": found, "correlations": correlations}))
            table |= {name: {"file": str(path)} for name in self.fitted}
        return table

    def values(self, ranges, normals):
        """Gives all parameters for rows of coordinates: from -1 to 1 in the ranges, and independent standard ones."""
        coordinates = dict(zip(self.ranges + self.normals, np.hstack([ranges, normals]).T, strict=True))
        if self.fitted:
            spectrum, vectors = np.linalg.eigh(self.correlations)
            root = vectors * np.sqrt(spectrum) @ vectors.T
            coordinates |= dict(zip(self.fitted, root @ [coordinates[name] for name in self.fitted], strict=True))
        zeros = np.zeros(len(ranges))
        return {name: x + self.widths.get(name, 0) * coordinates.get(name, zeros) for name, x in self.data.items()}

    def temperatures(self, u, p):
        """Gives them as (time, node, sample), under the heater's values u and the parameters p."""
        dx, dt = self.thickness / CELLS, self.end / STEPS
        x = np.linspace(0, self.thickness, CELLS + 1)[:, None]
        volumes = np.r_[0.5, np.ones(CELLS - 1), 0.5][:, None] * dx
        profile = lambda x: 1 - ((x - p["place"]) / self.thickness) ** 2
        loads = np.zeros((CELLS + 1, len(p["h"])))  # the profile against the hat functions, by Simpson's rule
        for side in (slice(None, -1), slice(1, None)):
            loads[side] += dx / 6 * (profile(x[side]) + 2 * profile(x[:-1] + dx / 2))
        history = [np.tile(p["initial"], (CELLS + 1, 1))]
        for step in range(STEPS):
            given = p["c"] * volumes / dt * history[-1]
            given += self.pulse * np.exp(-((((step + 1) * dt - p["shift"]) / (0.2 * self.end)) ** 2)) * loads
            given[0] += p["efficiency"] * u[step * len(u) // STEPS]
            T = 2 * history[-1] - history[max(step - 1, 0)]
            for _ in range(30):
                T, before = self._linearised(T, given.copy(), p["c"] * volumes / dt, p), T
                if not (self.softening or self.emissivity) or np.abs(T - before).max() < 1e-3 * self.swing:
                    break
            history.append(T)
        return np.array(history)

    def _linearised(self, T, right, diagonal, p):
        """Takes a step of Newton's method. The flux between two nodes is the difference of Kirchhoff's transform."""
        b, dx = self.softening / self.swing, self.thickness / CELLS
        slopes = p["k"] / dx * (1 + b * (T - 20))
        rests = np.diff(p["k"] / dx * (T + b / 2 * (T - 20) ** 2) - slopes * T, axis=0)
        diagonal[:-1] += slopes[:-1]
        diagonal[1:] += slopes[1:]
        right[:-1] += rests
        right[1:] -= rests
        glow, face = self.emissivity * STEFAN_BOLTZMANN, T[-1] + KELVIN
        diagonal[-1] += p["h"] + 4 * glow * face**3
        right[-1] += p["h"] * p["ambient"] + glow * ((p["ambient"] + KELVIN) ** 4 - face**4 + 4 * face**3 * T[-1])
        for node in range(1, CELLS + 1):
            factor = slopes[node - 1] / diagonal[node - 1]
            diagonal[node] -= factor * slopes[node]
            right[node] += factor * right[node - 1]
        right[-1] /= diagonal[-1]
        for node in reversed(range(CELLS)):
            right[node] = (right[node] + slopes[node + 1] * right[node + 1]) / diagonal[node]
        return right

    def objective(self, u, T):
        times = np.linspace(0, self.end, STEPS + 1)[1:, None]
        misses = T[1:, -1] - 20 - self.swing * (1 - np.exp(-times / (0.3 * self.end)))
        return self.end / 2 * (np.mean(misses**2, axis=0) + self.cost * np.mean(np.square(u)))

    def limited(self, limit, T):
        """Gives the worst of what the limit looks at, for each sample. That of a minimum has its sign turned."""
        if limit.type == "minimum":
            return -T[3 * STEPS // 4 :, -1].min(axis=0)
        if limit.type == "difference":
            return np.abs(T[:, 0] - T[:, -1]).max(axis=0)
        if limit.type == "spread":
            return np.ptp(T, axis=1).max(axis=0)
        return (np.abs(np.diff(T, axis=0)) * STEPS / self.end if limit.type == "rate" else T).max(axis=(0, 1))

    def excess(self, limit, T):
        """Gives it as a share of the manual's scale: the limit, or the range of what is limited, up to 1."""
        scale = max(limit.limit, min(2 * limit.limit, 1))
        return (self.limited(limit, T) - (-limit.limit if limit.type == "minimum" else limit.limit)) / scale
