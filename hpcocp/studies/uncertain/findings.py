"""The runs of one control at points of the distribution, and the response surfaces through them."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from hpcocp.case.case import keyed
from hpcocp.discrete.problem import Problem
from hpcocp.errors import Breakdown
from hpcocp.expr.arrays import Array
from hpcocp.studies.accuracy.quantities import OBJECTIVE
from hpcocp.studies.accuracy.tolerances import tolerance_of
from hpcocp.studies.uncertain.bends import Decades, candidates
from hpcocp.studies.uncertain.limits import LimitSurface
from hpcocp.studies.uncertain.responses import LimitResponse, Response
from hpcocp.studies.uncertain.sampling import for_means, samples
from hpcocp.studies.uncertain.surface import Surface

_STEADY = 0.02  # of a probe's range over the run: a smaller spread counts as this, as the grids err by a tenth of it
LIQUID = ".liquid"  # ends the name of a share that jumps from 0 to 1 as a front passes


def typical(errors: Array) -> Array:
    """Gives the root mean square over the runs."""
    return np.asarray(np.sqrt(np.sum(errors**2, axis=0) / max(len(errors), 1)))


def _stand_in(sound: Sequence[Response], distances: Array) -> Response:
    """Takes the place of a run without a solution, at these `distances` from the runs with one.

    It is like the nearest, but breaks each limit more than any, and the more the further it is. On a plateau, the worst
    case would be sought at its edge.
    """
    nearest = sound[int(np.argmin(distances))]
    limits = {}
    for key, (excesses, _, scale, _) in nearest.limits.items():
        others = [response.limits[key].excesses.max() for response in sound]
        worst = max(*others, 0) + max(np.ptp(others), scale / 25) * (1 / 4 + distances.min())
        limits[key] = LimitResponse(excesses + (worst - excesses.max()), np.inf, scale)
    return nearest._replace(limits=limits)


class Findings:
    """Only rank 0 holds them. An outcome is None where the model has no solution.

    `failed` names the surfaces that have failed a test. The `plain` runs are samples of the distribution.
    The control was made to keep its limits at the points that are `held`.
    """

    def __init__(
        self,
        nominal: Problem,
        points: Array,
        outcomes: list[Response | None],
        failed: Collection[str] = (),
        plain: slice | None = None,
        held: Sequence[Sequence[float]] = (),
    ) -> None:
        assert nominal.case.uncertain
        self.distribution = nominal.case.uncertain
        self._constraints = dict(keyed("constraint", nominal.case.tables.constraint))
        self._asked = tolerance_of(nominal.case.tables, OBJECTIVE)
        self.points = points
        self.nodes_of_controls = nominal.scheme.nodes if nominal.axis.tied_to_steps else np.zeros(0)
        self.outcomes = outcomes
        self.has_broken_down = np.array([outcome is None for outcome in outcomes])
        self._failed = failed
        self.plain = plain
        self._held = held

    @cached_property
    def responses(self) -> list[Response]:
        sound = [outcome for outcome in self.outcomes if outcome]
        if not sound:
            raise Breakdown("uncertain: the model has no solution for any of the values that were tried.")
        places = self.points[~self.has_broken_down]
        return [
            outcome or _stand_in(sound, np.linalg.norm(places - point, axis=1))
            for point, outcome in zip(self.points, self.outcomes, strict=True)
        ]

    @cached_property
    def limits(self) -> dict[str, LimitSurface]:
        return {
            key: LimitSurface(
                self.distribution,
                self._constraints[key].confidence,
                self.points,
                [response.limits[key] for response in self.responses],
                may_pool=key in self._failed,
                held=self._held,
            )
            for key in self.responses[0].limits
        }

    @cached_property
    def terms_of_runs(self) -> Array:
        """The objective's terms, as (run, term)."""
        return np.array([list(response.terms.values()) for response in self.responses])

    @cached_property
    def terms(self) -> Surface:
        return Surface(self.points, self.terms_of_runs, candidates(self.distribution))

    @cached_property
    def objective_size(self) -> float:
        return float(np.median(np.abs(self.terms_of_runs).sum(axis=1)))

    @property
    def objective_tolerance(self) -> float:
        return self._asked.value * (float(np.abs(self.mean_terms[0]).sum()) if self._asked.is_share else 1)

    def objective(self, at: Array) -> Array:
        return np.asarray(self.terms(at).sum(axis=1))

    @cached_property
    def _decades_of_terms(self) -> Decades:
        return Decades(self.distribution, self.terms.bends)

    def in_mean(self, errors: Array) -> Array:
        """Weights the objective's errors in the last runs by the share of the distribution that each stands for."""
        return errors * self._decades_of_terms.weights(self.points[len(self.points) - len(errors) :])

    @cached_property
    def objective_left_out(self) -> Array:
        return self.in_mean(self.terms.left_out().sum(axis=1))

    @cached_property
    def objective_sigma(self) -> float:
        at, weights = self._decades_of_terms.graded(samples(self.distribution, 4000, seed=0))
        return float(np.sqrt(np.cov(self.objective(at), aweights=weights.prod(axis=1), ddof=0)))

    @cached_property
    def share_in_mean(self) -> float:
        """How much of the typical error of the objective's surface is left in its mean."""
        return self.terms.share_in_mean(samples(self.distribution, 300, seed=0))

    @cached_property
    def mean_terms(self) -> tuple[Array, float]:
        """The mean of each term of the objective, and the error of their sum."""
        batches = ((*self._decades_of_terms.graded(at), weights) for at, weights in for_means(self.distribution))
        means = np.mean([self.terms.mean(at, weights * graded.prod(axis=1)) for at, graded, weights in batches], axis=0)
        error = 2 * self.share_in_mean * float(typical(self.objective_left_out))
        if self.plain and not self._decades_of_terms:  # or else the samples miss the steep end
            terms = self.terms_of_runs[self.plain]
            if (of_runs := 2 * terms.sum(axis=1).std() / np.sqrt(len(terms))) < error:
                return terms.mean(axis=0), float(of_runs)
        return means, error

    @cached_property
    def histories(self) -> Array:
        """The probes' columns, as (run, column, time). NaN is 0 there."""
        return np.nan_to_num([list(response.probes.values()) for response in self.responses])

    @cached_property
    def probe_units(self) -> Array:
        """The greatest spread that each column has at any time, as (column, 1). A liquid share counts for little."""
        table = self.histories
        least = _STEADY * np.maximum(np.ptp(table, axis=(0, 2)), 1e-4 * np.abs(table).max(axis=(0, 2)))
        spreads = np.maximum(table.std(axis=0).max(axis=1), least) + 1e-300
        return np.where([name.endswith(LIQUID) for name in self.responses[0].probes], 10, spreads)[:, None]

    @cached_property
    def probes(self) -> Surface:
        """The `histories` in those units, one column after the other."""
        return Surface(self.points, self.probes_of_runs, candidates(self.distribution))

    @property
    def probes_of_runs(self) -> Array:
        return np.asarray((self.histories / self.probe_units).reshape(len(self.points), -1))

    def decades(self, whole: bool) -> Decades:
        """Has the steep ends that the limits' surfaces have found; if `whole`, those of objective and probes too."""
        bends = [bend for limit in self.limits.values() for bend in limit.bends]
        if whole and candidates(self.distribution):
            bends += self.terms.bends if self.objective_size else []
            bends += self.probes.bends if self.histories.size else []
        return Decades(self.distribution, bends)
