"""How far the state is from an objective's target or a measurement's readings, in the state's own unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.case.case import Case, keyed
from hpcocp.case.schema.goals import Measurement
from hpcocp.expr.arrays import Array
from hpcocp.expr.pointwise import T
from hpcocp.expr.series import Series
from hpcocp.fem.distance import Distance, PointDistance
from hpcocp.goals.readings import ChiSquared
from hpcocp.goals.tracking import Tracking
from hpcocp.output.files.tables import side_by_side
from hpcocp.runtime.matrix import apply
from hpcocp.runtime.recent import Recent
from hpcocp.runtime.team import Team
from hpcocp.stepping.solution import Path


class Misfit:
    """Records weighted means at the times where the scheme samples an objective. They are NaN at the weight 0."""

    def __init__(self, team: Team, objective: Tracking, path: Path) -> None:
        self._team = team
        self.objective = objective
        self._path = path
        self._order = np.argsort(objective.times, kind="stable")
        self._starts = np.searchsorted(path.piece_of(objective.times[self._order]), np.arange(path.pieces + 1))
        self._signatures = objective.distance.mass.signature()
        self._weights: Recent[Array] = Recent(team, 1)
        self.table = np.zeros((len(self._order), 4))

    def record(self, piece: int) -> None:
        objective = self.objective
        distance = objective.distance
        if isinstance(objective, ChiSquared):
            self._record_readings(objective, piece)
            return
        samples = self._order[self._starts[piece] : self._starts[piece + 1]]
        if isinstance(distance, PointDistance) and objective.of_state and len(samples):
            held = [self._path.read(index) for index in self._path.held(piece)]
            self.table[samples] = distance.sums(samples, self._path.shares(objective.times[samples], piece), held)
            return
        for sample in samples:
            observed = objective.observed(sample, self._path.at(objective.times[sample], piece))
            if isinstance(distance, PointDistance):
                self.table[[sample]] = distance.sums(np.array([sample]), np.ones((1, 1)), [observed])
            else:
                self.table[sample] = self._team.sum(self._integrals(distance, sample, observed))

    def _record_readings(self, objective: ChiSquared, step: int) -> None:
        rows = objective.rows_of(step)
        if rows.stop > rows.start:
            values = objective.values(step, (self._path.read(step), self._path.read(step + 1)))
            targets = objective.distance.targets[rows, 0]
            terms = np.column_stack([np.ones_like(values), values, targets, (values - targets) ** 2])
            self.table[rows] = objective.distance.weights[rows] * terms

    def _integrals(self, distance: Distance, sample: int, observed: Array) -> Array:
        """Gives this rank's parts of the weighted integrals of 1, v, the target, and (v - target)^2."""
        weights = self._weights.get(
            self._signatures[sample].tobytes(), lambda: apply(distance.mass.terms(sample), np.ones_like(observed))
        )
        measured = distance.measure(sample, observed)
        mean = weights @ observed
        return np.array([weights.sum(), mean, mean - measured.by_vector.sum(), measured.value])

    def means(self) -> dict[str, Array]:
        return {"t": self.objective.times[self._order]} | _means(self.table[self._order])

    def columns(self) -> dict[str, Array]:
        return {name if name == "t" else f"{self.objective.name}.{name}": mean for name, mean in self.means().items()}

    def summary(self) -> dict[str, Array]:
        return _means(self.objective.weights @ self.table)


def _means(integrals: Array) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        mean, target, squares = integrals.T[1:] / integrals.T[0]
    return {"mean": mean, "target": target, "distance": np.sqrt(np.abs(squares))}


class Readings(NamedTuple):
    """The `model`'s values at the times of one sensor's readings. Both are NaN for the rows that are left out."""

    times: Array
    model: Array
    sigma: float


def reading_of(key: str, table: Measurement) -> str:
    """Names what a measurement reads. All that read the state at one probe go by that probe's name."""
    return table.probe if table.of == T else key


def _padded(values: Array, log: Series) -> Array:
    """Gives a log as many rows on all grids. Those in the step in which its probe arrives are left out."""
    return np.append(np.full(len(log.times) - len(values), np.nan), values)


class Measurements:
    """The fit of each measurement, by its name or else its probe's. `misfits` are those of all objectives."""

    def __init__(self, case: Case, misfits: Sequence[Misfit]) -> None:
        by_key = {misfit.objective.name: misfit for misfit in misfits}
        self._entries = {
            table.name or table.probe: (table, by_key[key], case.readings[key])
            for key, table in keyed("measurement", case.tables.measurement)
        }

    def columns(self) -> dict[str, Array]:
        parts = []
        for name, (_, misfit, log) in self._entries.items():
            means = misfit.means()
            readings = np.interp(means["t"], log.times, log.values)
            offsets = readings - means["target"]
            parts.append({"t": means["t"], f"{name}.reading": readings, f"{name}.model": means["mean"] + offsets})
        return side_by_side(parts)

    def by_probe(self) -> dict[str, Readings]:
        """Joins the measurements that `reading_of` names alike, with the least of their sigmas."""
        joined: dict[str, Readings] = {}
        for table, misfit, log in self._entries.values():
            means = misfit.means()
            name = reading_of(misfit.objective.name, table)
            times, model, sigma = joined.get(name, Readings(np.zeros(0), np.zeros(0), np.inf))
            both = np.append(times, _padded(means["t"], log)), np.append(model, _padded(means["mean"], log))
            joined[name] = Readings(*both, min(sigma, table.sigma))
        return joined

    def residuals(self) -> Array:
        """Gives (model - reading) / sigma, or NaN. Half the sum of their squares is in the objective."""
        parts = [np.zeros(0)]
        for table, misfit, log in self._entries.values():
            means = misfit.means()
            parts.append(_padded((means["mean"] - means["target"]) / table.sigma, log))
        return np.concatenate(parts)

    def summary(self) -> dict[str, dict[str, float]]:
        fits = {}
        for name, (table, misfit, log) in self._entries.items():
            rows = len(misfit.table)
            rms = float(misfit.summary()["distance"])
            fits[name] = {"rows": rows, "outside": len(log.times) - rows, "rms": rms, "sigma": table.sigma}
        return fits
