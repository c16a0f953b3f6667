"""A slab's objective and limits as functions of its control values, by the independent solver and the manual."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from reference.enthalpy import SHARP
from reference.laws import at
from reference.problem import Face, Layer, Material, Problem
from reference.variants import solve_variants

from nonlinear.slab import SECONDS


@cache  # the solver keeps a material's tables, and finds them by the law's identity
def _conductivity(value, softening, initial, swing):
    return (lambda T: value * (1 + softening * np.tanh((T - initial) / swing))) if softening else value


@dataclass
class Schedule:
    """How a control's values lie in time, which counts in shares of the run."""

    places: np.ndarray
    weights: np.ndarray  # of its cost
    means: np.ndarray  # as (step, value)

    @classmethod
    def of(cls, control, nodes):
        middles = (nodes[1:] + nodes[:-1]) / 2
        if control.varies == "none":
            return cls(np.array([0.5]), np.ones(1), np.ones((len(middles), 1)))
        knots = np.linspace(0, 1, control.segments + 1) if control.segments else nodes
        if control.hold or not control.segments:
            within = np.searchsorted(knots, middles) - 1
            return cls((knots[1:] + knots[:-1]) / 2, np.diff(knots), np.eye(len(knots) - 1)[within])
        hats = np.array([np.interp(middles, knots, unit) for unit in np.eye(len(knots))]).T
        return cls(knots, trapezoid(knots), hats)


def trapezoid(nodes):
    return np.diff(np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]]), axis=0)


@dataclass
class Outcome:
    """Each array has the variants along its last axis."""

    smooth: np.ndarray  # the objective, but for a minimax or a spread
    peaks: np.ndarray  # that is the largest of these
    limited: list[np.ndarray]  # for each limit, what must not be above it; for a minimum, the negative
    excesses: np.ndarray  # over all limits and slews, as shares of the scales on which the manual judges them

    @property
    def objective(self):
        return float(self.smooth[0] + self.peaks[:, 0].max(initial=0))

    @property
    def violation(self):
        return float(self.excesses[:, 0].max(initial=0))


class Replay:
    """Takes the time `nodes` as shares of the run. With `finer`, it cuts each cell and step into so many.

    Its goals look at the given nodes alone, unless they are to look `between` them too.
    """

    def __init__(self, slab, nodes=None, damped=(), finer=1, between=False):
        self.slab, self.finer = slab, finer
        self.nodes = np.linspace(0, 1, slab.steps + 1) if nodes is None else np.asarray(nodes)
        count = len(self.nodes)
        self._stepped = np.interp(np.arange((count - 1) * finer + 1) / finer, np.arange(count), self.nodes)
        self._stride = 1 if between else finer
        self._looked_at = self._stepped[:: self._stride]
        self.damped = list(damped)
        self.schedules = [Schedule.of(control, self.nodes) for control in slab.controls]
        self._counts = [len(schedule.places) for schedule in self.schedules]
        self.lower, self.upper, self.size = (
            np.repeat([getattr(control, key) for control in slab.controls], self._counts).astype(float)
            for key in ("lower", "upper", "size")
        )

    @property
    def witness(self):
        pairs = zip(self.slab.controls, self.schedules, strict=True)
        return np.concatenate([np.interp(s.places, np.linspace(0, 1, len(c.witness)), c.witness) for c, s in pairs])

    def __call__(self, u):
        """Takes the control values as a vector, or as (value, variant)."""
        slab, u = self.slab, np.reshape(u, (len(u), -1))
        values = dict(zip((c.name for c in slab.controls), np.split(u, np.cumsum(self._counts)[:-1]), strict=True))
        end = values["duration"][0] if "duration" in values else np.full(u.shape[1], slab.end)
        times = self._looked_at[:, None] * end
        fields = self._fields(values, end)
        smooth, peaks, limited, excesses = 0 * end, [], [], []
        for control, schedule in zip(slab.controls, self.schedules, strict=True):
            own = values[control.name]
            density = control.cost / 2 * (own - control.reference) ** 2 + control.price * own
            smooth = smooth + schedule.weights @ density * (end if control.varies == "time" else 1)
            if control.slew:
                slopes = np.diff(own, axis=0) / np.diff(schedule.places)[:, None] / end
                excesses += [slopes / control.slew - 1, -slopes / control.slew - 1]
        for goal in slab.objectives:
            if goal.type in ("minimax", "spread"):
                peaks.append(goal.weight * self._rows(goal, fields, times))
            else:
                smooth = smooth + goal.weight * self._integral(goal, fields, times)
        for goal in slab.limits:
            if goal.type == "energy":
                rows = (self.schedules[0].weights @ values["heater"] * end * SECONDS[slab.unit])[None]
            else:
                rows = self._rows(goal, fields, times)
            limited.append(rows)
            scale = abs(goal.limit) if goal.type in ("energy", "rate") else max(abs(goal.limit), 1)
            excesses.append((rows - (-goal.limit if goal.type == "minimum" else goal.limit)) / (scale or 1))
        return Outcome(smooth, np.vstack([u[:0], *peaks]), limited, np.vstack([u[:0], *excesses]))

    def _fields(self, values, end):
        """Gives each as (time, node, variant), at the time nodes."""
        slab, finer = self.slab, self.finer
        data = {"ambient": slab.ambient, "transfer": slab.transfer, "heater": 0.0, "source": 0.0, "current": 0.0}
        for control, schedule in zip(slab.controls, self.schedules, strict=True):
            data[control.name] = np.repeat(schedule.means @ values[control.name], finer, axis=0)
        conductivity = _conductivity(slab.conductivity, slab.softening, slab.initial, slab.swing)
        material = Material(slab.capacity, conductivity, *(slab.melting or ()))
        source = data["source"] + slab.resistance * data["current"] ** 2
        layer = Layer(slab.thickness, material, slab.initial, source, slab.kinetics)
        skin = Face(None, data["heater"], data["transfer"], data["ambient"], 1.0, slab.emissivity, data["ambient"])
        seconds = self._stepped[:, None] * end * SECONDS[slab.unit]
        solved = solve_variants(Problem((layer,), seconds[-1, 0], right=skin), seconds, slab.cells * finer, self.damped)
        temperature, degree = (field[:: self._stride].transpose(0, 2, 1) for field in solved)
        fields = {"T": temperature, "degree": degree}
        fields["damage"] = np.exp(np.minimum(4 * ((temperature - slab.initial) / slab.swing - 1), 200))
        if slab.melting:
            # Beyond 0 and 1 the share goes on with the enthalpy. Its limits stay the same, and SciPy gets a slope.
            latent, solidus, liquidus = slab.melting
            width = max(liquidus - solidus, SHARP)
            within = np.clip(temperature - solidus, 0, width)
            beyond = at(slab.capacity, solidus) * (temperature - solidus - within)
            fields["liquid"] = within / width + beyond / latent
        return fields

    def _seen(self, goal, fields, times):
        """Gives what a goal looks at, less its target, and the times at which it does."""
        first = {"always": 0, "late": np.searchsorted(self._looked_at, 0.5 - 1e-9), "end": -1}[goal.when]
        place = {"domain": slice(None), "core": slice(1), "skin": slice(-1, None)}[goal.on]
        times = times[first:]
        lag = np.exp(-times / goal.rise) if goal.rise else 0 * times
        return fields[goal.of][first:, place] - (goal.target + (self.slab.initial - goal.target) * lag)[:, None], times

    def _rows(self, goal, fields, times):
        seen, times = self._seen(goal, fields, times)
        if goal.type == "rate":
            seen = np.diff(seen, axis=0) / np.diff(times, axis=0)[:, None]
        if goal.type == "spread":
            seen = (seen[:, :, None] - seen[:, None])[:, ~np.eye(seen.shape[1], dtype=bool)]
        sides = {"minimum": [-1], "minimax": [1, -1], "rate": [1, -1]}.get(goal.type, [1])
        return np.vstack([side * seen.reshape(-1, seen.shape[-1]) for side in sides])

    def _integral(self, goal, fields, times):
        seen, times = self._seen(goal, fields, times)
        if goal.type == "integral":
            density = seen[:, 0]
        elif goal.on == "domain":  # half the square of a linear function, over each cell
            left, right = seen[:, :-1], seen[:, 1:]
            density = (left**2 + left * right + right**2).mean(1) * self.slab.thickness / 6
        else:
            density = seen[:, 0] ** 2 / 2
        return density[0] if goal.when == "end" else (trapezoid(times) * density).sum(0)
