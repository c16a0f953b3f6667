"""What one control does over the whole distribution, from response surfaces that are tested on runs they have not seen.

A survey begins with a run at the centre and two along each coordinate. Then it predicts a batch of new runs, makes
them, and learns from them, until a whole batch has been predicted well enough.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.limits import LimitSurface
from hpcocp.studies.uncertain.responses import Model, Response
from hpcocp.studies.uncertain.sampling import Region, samples, spread_out
from hpcocp.studies.uncertain.surface import Surface

OBJECTIVE = "objective"
PROBES = "probes"


@dataclass(frozen=True)
class Demands:
    """How well new runs must be predicted, and how many runs that may take."""

    of_limit: float = 0.1  # of the excess's spread, which moves a chance of 95 % by one percent
    far_from_limit: float = 0.2  # of the excess itself
    of_worst: float = 0.01  # of the spread: by how much a point in the ranges may be worse than the worst run
    of_worst_normal: float = 0.1  # the same with normal coordinates, where the chance decides and not that run
    of_probe: float = 0.1  # of the greatest spread that it has at any time
    of_objective: tuple[float, float] = (0.02, 0.15)  # of its size, or of its spread; that of the mean is far less
    steady: float = 1e-4  # of a probe's range over the run: a smaller error counts as none
    small_model: float = 2e5  # unknowns times steps: such runs are so cheap that it takes
    fewest_runs: int = 12  # so many for each range, as a narrow peak may lie between fewer
    most_runs: int = 40  # for each parameter and one more

    def loosened(self, factor: float) -> "Demands":
        return Demands(factor * self.of_limit, factor * self.far_from_limit, factor**2 * self.of_worst, fewest_runs=0)


def _typical(errors: Array) -> float:
    """Gives the root mean square over the runs, of the output that has the largest."""
    return float(np.sqrt(np.mean(errors**2, axis=0)).max())


class Findings:
    """The runs so far, and the surfaces through them. Only rank 0 holds them."""

    def __init__(self, nominal: Problem, points: Array, responses: list[Response], rough: Mapping[str, float]) -> None:
        """`rough` has the surfaces that have failed their last test."""
        assert nominal.case.uncertain
        self.distribution = nominal.case.uncertain
        self._constraints = dict(keyed("constraint", nominal.case.tables.constraint))
        self.points = points
        self.responses = responses
        self._rough = rough

    @cached_property
    def limits(self) -> dict[str, LimitSurface]:
        return {
            key: LimitSurface(
                self.distribution,
                self._constraints[key].confidence,
                self.points,
                [response.limits[key] for response in self.responses],
                may_pool=key in self._rough,
            )
            for key in self.responses[0].limits
        }

    @cached_property
    def terms(self) -> Surface:
        """Those of the objective, in the order of a response's."""
        return Surface(self.points, np.array([list(response.terms.values()) for response in self.responses]))

    @cached_property
    def objective_size(self) -> float:
        return float(np.median([sum(map(abs, response.terms.values())) for response in self.responses]))

    def objective(self, at: Array) -> Array:
        return np.asarray(self.terms(at).sum(axis=1))

    def histories(self, responses: list[Response]) -> Array:
        """Gives the probes' columns as (run, column, time), each in its greatest spread. NaN is 0 there."""
        table = np.array([list(response.probes.values()) for response in responses])
        return np.nan_to_num(table / self.probe_units[:, None])

    @cached_property
    def probe_units(self) -> Array:
        table = np.nan_to_num([list(response.probes.values()) for response in self.responses])
        least = Demands.steady * np.maximum(np.ptp(table, axis=(0, 2)), 1e-3 * np.abs(table).max(axis=(0, 2)))
        return np.asarray(np.maximum(table.std(axis=0).max(axis=1), least / Demands.of_probe) + 1e-300)

    @cached_property
    def probes(self) -> Surface:
        """The `histories`, one column after the other."""
        return Surface(self.points, self.histories(self.responses).reshape(len(self.points), -1))

    def misses(self, points: Array, responses: list[Response], demands: Demands, whole: bool) -> dict[str, float]:
        """Gives each surface's largest error in these other runs, over what is allowed; unless `whole`, the limits'."""
        misses = {}
        for key, limit in self.limits.items():
            true = np.array([response.limits[key].excesses.max() for response in responses])
            allowed = np.maximum(
                max(limit.tolerance, demands.of_limit * limit.spread), demands.far_from_limit * abs(true)
            )
            misses[key] = _typical((limit.excess(points) - true) / allowed)
        if whole and self.objective_size:
            true = np.array([sum(response.terms.values()) for response in responses])
            of_size, of_spread = demands.of_objective
            spread = self.objective(samples(self.distribution, 500, seed=0)).std()
            allowed = np.maximum(of_size * np.maximum(self.objective_size, np.abs(true)), of_spread * spread)
            misses[OBJECTIVE] = _typical((self.objective(points) - true) / allowed)
        if whole and responses[0].probes:
            errors = self.probes(points) - self.histories(responses).reshape(len(points), -1)
            misses[PROBES] = _typical(errors / demands.of_probe)
        return misses


class Survey:
    """All ranks call its methods together. Rank 0 chooses the runs, and has the `findings`."""

    def __init__(self, nominal: Problem, model: Model, seed: int = 0) -> None:
        assert nominal.case.uncertain
        self._nominal = nominal
        self._team = nominal.team
        self._distribution = nominal.case.uncertain
        self._model = model
        self._seed = seed
        self.runs = 0
        self.unmet: dict[str, float] = {}  # the misses above 1 of the last test
        self._tested: tuple[Findings, int] | None = None  # what has predicted the last batch, and how long that was
        self.findings = Findings(nominal, np.zeros((0, len(self._distribution))), [], {})
        axes = np.diag(np.where(self._distribution.is_range, 1, np.sqrt(3)))
        self._follow(iter([np.vstack([0 * axes[0], axes, -axes])]))

    def _follow(self, batches: Iterator[Array]) -> None:
        """Makes the runs that rank 0 asks for. It sees the findings of each batch before it gives the next."""
        team = self._team
        while (points := team.on_root(lambda: next(batches, None))) is not None:
            responses = self._model.responses(points)
            self.runs += len(points)
            team.listener.step("scenarios", self.runs, self.runs + 1)
            known = self.findings
            self.findings = Findings(
                self._nominal, np.vstack([known.points, points]), known.responses + responses, dict(self.unmet)
            )

    def refine(self, demands: Demands, whole: bool) -> None:
        """Makes runs until the limits' surfaces meet the demands; if `whole`, those of objective and probes too."""
        self._follow(self._batches(demands, whole))

    def _batches(self, demands: Demands, whole: bool) -> Iterator[Array]:
        dimension = len(self._distribution)
        nominal = self._nominal
        is_small = nominal.space.total * len(nominal.scheme.nodes) <= demands.small_model
        fewest = demands.fewest_runs * self._distribution.is_range.sum() * is_small
        most = min(demands.most_runs * (dimension + 1), 400)
        while True:
            if self._tested:
                before, count = self._tested
                batch = slice(len(before.points), len(before.points) + count)
                misses = before.misses(self.findings.points[batch], self.findings.responses[batch], demands, whole)
                self.unmet = {name: miss for name, miss in misses.items() if miss > 1}
                if (not self.unmet and self.runs >= fewest) or self.runs >= most:
                    break
            points = self._tests(max(4, self.runs // 4, (fewest - self.runs) // 2))
            self._tested = self.findings, len(points)
            yield points
        slack = demands.of_worst if self._distribution.is_range.all() else demands.of_worst_normal
        for _ in range(most // 4):
            suspects = [point for limit in self.findings.limits.values() if (point := limit.suspect(slack)) is not None]
            if not suspects:
                break
            yield np.unique(suspects, axis=0)

    def _tests(self, count: int) -> Array:
        """Gives points far from all runs: samples that only just meet or break a limit, and any others."""
        distribution = self._distribution
        known = self.findings.points
        pool = samples(distribution, 2000, seed=1000 * (self._seed + 1) + len(known))
        pool = pool[np.abs(pool).max(axis=1) <= 3.0]
        deciding = [np.zeros((0, len(distribution)))]
        for limit in self.findings.limits.values():
            excesses = limit.excess(pool)
            if np.any(excesses > limit.tolerance) and np.any(excesses < -limit.tolerance):
                deciding.append(pool[np.argsort(np.abs(excesses))[:40]])
        close = spread_out(np.vstack(deciding), known, count // 2)
        # Of few samples the furthest is still a likely one. The bands reach to the ranges' ends, so one goes there.
        outer = Region(distribution, 2.0).nearest(1.5 * pool[:50])
        chosen = np.vstack([close, spread_out(outer, np.vstack([known, close]), 1)])
        return np.vstack([chosen, spread_out(pool[: 4 * count], np.vstack([known, chosen]), count - len(chosen))])
