"""Cutting planes, for a model with kinks: a melting point, max, min, abs, or the corners of a table.

At a kink, a gradient tells of one side only, and no step that is planned with it helps. So the Lagrangian is sampled
where trials fail and iterates have been, as in Kiwiel's bundle method. Each sample j gives a cut,

    L(u) >= L_j + g_j . (u - u_j) + (u - u_j)' H (u - u_j) / 2,

as far as the problem is convex there. What the highest cut lies above the iterate's own model of the same Lagrangian
adds to the objective of a step, which then follows the kink. If it promises next to nothing, a mean of the gradients on
all sides is next to 0, and that marks a minimum on a kink.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, size_of
from hpcocp.goals.multipliers import Multipliers
from hpcocp.optimize.sqp.acceptance import lagrangian
from hpcocp.optimize.sqp.formulation import Cuts
from hpcocp.optimize.sqp.subproblem import Step, Subproblem
from hpcocp.optimize.sqp.trust_region import TrustRegion

UNUSED = 1e-6  # a cut with a smaller multiplier does not bind


class _Sample(NamedTuple):
    """The Lagrangian at a point, without the sparsity, in gathered values."""

    u: Array
    value: float
    slope: Array
    multipliers: Sequence[Multipliers]
    of_rows: Array | None
    worth: float  # the sum of multiplier * scale


class _Cut(NamedTuple):
    """After a step d, it lies jump . d - error above the model."""

    sample: _Sample
    jump: Array
    error: float


def _smooth_part(subproblem: Subproblem, at: Iterate) -> float:
    """Gives the objective without the sparsity, which the quadratic program has exactly."""
    distance = subproblem.gathered.gather(at.u - subproblem.reduced.controls.reference)
    return float(at.objective - subproblem.formulation.sparsity @ np.abs(distance))


def _sample(subproblem: Subproblem, at: Iterate) -> _Sample:
    gather = subproblem.gathered.gather
    value = lagrangian(at.state, _smooth_part(subproblem, at), at.multipliers, at.control_multipliers)
    slope = gather((at.gradient - at.kink) * subproblem.reduced.controls.weights)
    pairs = zip(at.multipliers, at.state.excesses, strict=False)
    worth = sum(given.worth(excess) for given, excess in pairs if not excess.constraint.weight)
    return _Sample(gather(at.u), value, slope, at.multipliers, at.control_multipliers, worth)


@dataclass
class KinkSigns:
    """Tells a kink from curvature. A smooth model misses ever less of its gain as the steps get shorter."""

    short: float  # relative to the controls' sizes
    kept: float = 0.3  # a trial is a miss if the Lagrangian keeps less than this of the gain
    persist: bool = False  # whether the trials so far speak for a kink
    _short_misses: int = 0  # in a row
    _last_loss: float = np.inf  # of a trial that has failed, after which the region is a quarter as large

    def hear(self, length: float, ratio: float, is_taken: bool) -> None:
        is_miss = -np.inf < ratio < self.kept and length < 1
        self._short_misses = self._short_misses + 1 if is_miss and length < self.short else 0
        is_stubborn = is_miss and 1 - ratio > self._last_loss / 2
        self._last_loss = 1 - ratio if is_miss and not is_taken else np.inf
        self.persist = is_stubborn or self._short_misses >= 2 + is_taken


@dataclass
class Bundle:
    """Holds the `most` samples that were last taken or used."""

    region: TrustRegion
    most: int
    doubt: float = 0.003  # of the objective: the least error of a cut, over the square of its relative distance
    _cuts: list[_Cut] = field(default_factory=list)

    def _cut(self, subproblem: Subproblem, sample: _Sample) -> _Cut:
        """One that passes above the iterate shows that the problem is not convex, and is mirrored to pass below.

        One from afar might pass through the iterate by chance, and is lowered.
        """
        at = subproblem.at
        u = subproblem.gathered.gather(at.u)
        distance = u - sample.u
        bent = subproblem.formulation.times(subproblem.linearisation.hessian, distance)
        here = lagrangian(at.state, _smooth_part(subproblem, at), sample.multipliers, sample.of_rows)
        error = here - sample.value - (sample.slope + bent / 2) @ distance
        least = self.doubt * size_of(at) * min(self.region.length(u, distance), 1e3) ** 2
        jump = sample.slope + bent - subproblem.slope_with(sample.multipliers, sample.of_rows)
        return _Cut(sample, jump, max(abs(error), least))

    def _lay(self, subproblem: Subproblem, cuts: list[_Cut]) -> None:
        self._cuts = cuts = cuts[-self.most :]
        rows = Cuts(np.array([cut.jump for cut in cuts]), np.array([cut.error for cut in cuts])) if cuts else None
        subproblem.formulation = replace(subproblem.formulation, cuts=rows)

    def move_to(self, subproblem: Subproblem) -> None:
        """Gives the program of a new iterate its cuts."""
        self._lay(subproblem, [self._cut(subproblem, cut.sample) for cut in self._cuts])

    def add(self, subproblem: Subproblem, step: Step, at: Iterate) -> bool:
        """Takes a sample at one end of a step. Tells whether its cut takes back half of what the step has promised."""
        old = [self._cuts[index] for index in np.argsort(step.shares > UNUSED, kind="stable")]
        new = self._cut(subproblem, _sample(subproblem, at))
        highest = max([0.0, *(cut.jump @ step.change - cut.error for cut in old)])
        self._lay(subproblem, [*old, new])
        promised = step.gain + step.worth * max(subproblem.at.state.violation, 0)
        return bool(new.jump @ step.change - new.error - highest > promised / 2 > 0)

    def overstates(self, subproblem: Subproblem, step: Step, allowed: float = 1.05) -> bool:
        """A limit's kink counts with its multiplier. Drops the cuts that have it too large, if a step rests on them."""
        worths = np.array([cut.sample.worth for cut in self._cuts])
        if worths @ (step.shares * (step.shares > UNUSED)) <= allowed * step.worth:
            return False
        self._lay(subproblem, [cut for cut in self._cuts if cut.sample.worth <= step.worth])
        return True
