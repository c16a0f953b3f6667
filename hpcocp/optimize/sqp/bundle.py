"""Cutting planes, for a model with kinks: a melting point, max, min, abs, or the corners of a table.

At a kink, a gradient tells of one side only, and no step that is planned with it helps. So the Lagrangian is sampled
where trials fail and iterates have been, as in Kiwiel's bundle method. Each sample j gives a cut,

    L(u) >= L_j + g_j . (u - u_j) + (u - u_j)' H (u - u_j) / 2,

as far as the problem is convex there. What the highest cut lies above the iterate's own model of the same Lagrangian
adds to the objective of a step, which then follows the kink. If it promises next to nothing, a mean of the gradients on
all sides is next to 0, and that marks a minimum on a kink.

The Lagrangian does not see the kink of an excess that has no multiplier. Where a trial breaks a limit, the tangent of
the worst excess there becomes a wall for the next steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, State, size_of
from hpcocp.goals.multipliers import Multipliers
from hpcocp.optimize.sqp.acceptance import lagrangian
from hpcocp.optimize.sqp.formulation import Cuts, Walls
from hpcocp.optimize.sqp.subproblem import UNUSED, Step, Subproblem
from hpcocp.optimize.sqp.trust_region import TrustRegion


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


class _Wall(NamedTuple):
    """An excess over its scale, with its slope, at u."""

    u: Array
    value: float
    slope: Array
    units: Sequence[Multipliers]  # they are 1 / scale for this excess, and 0 for the others


def _worst_excess(state: State) -> list[Multipliers]:
    """Gives the units of the excess that is the state's violation; of their mean, if there are several."""
    team = state.excesses[0].constraint.team
    worst = (1 - 1e-7) * state.violation  # both sides of a spread are as high but for round-off, and both are needed
    limits = [excess for excess in state.excesses if not excess.constraint.weight]
    count = team.sum(sum(np.count_nonzero(c / scale >= worst) for excess in limits for _, c, scale in excess.blocks()))
    units = []
    for excess in state.excesses:
        table = excess.blank()
        for nodes, c, scale in excess.blocks() if excess in limits and count else ():
            table.write(nodes.start, (c / scale >= worst) / (count * scale))
        units.append(Multipliers(excess.constraint, table))
    return units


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
    doubt: float = (
        0.01  # of the objective or a scale: the least error of a cut, over the square of its relative distance
    )
    _cuts: list[_Cut] = field(default_factory=list)
    _walls: list[_Wall] = field(default_factory=list)
    unused: int = 0  # steps in a row that have rested on neither

    def _error(self, subproblem: Subproblem, error: float, distance: Array, doubt: float) -> float:
        """A tangent that passes above the iterate shows that the problem is not convex, and is mirrored to pass below.

        One from afar might pass through the iterate all the same, and hold the steps there. So it is lowered.
        """
        u = subproblem.gathered.gather(subproblem.at.u)
        return max(abs(error), doubt * min(self.region.length(u, distance), 1e3) ** 2)

    def _concavity(self, subproblem: Subproblem, sample: _Sample) -> float:
        """Gives the most that a cut passes above another sample, over the square of their relative distance."""
        u = subproblem.gathered.gather(subproblem.at.u)
        noise = subproblem.reduced.noise * size_of(subproblem.at)
        most = 0.0
        for other, _, _ in self._cuts:
            distance = other.u - sample.u
            bent = subproblem.formulation.times(subproblem.linearisation.hessian, distance)
            above = sample.value + (sample.slope + bent / 2) @ distance - other.value - noise
            if above > 0 and distance.any():
                most = max(most, above / self.region.length(u, distance) ** 2)
        return most

    def _cut(self, subproblem: Subproblem, sample: _Sample) -> _Cut:
        at = subproblem.at
        distance = subproblem.gathered.gather(at.u) - sample.u
        bent = subproblem.formulation.times(subproblem.linearisation.hessian, distance)
        here = lagrangian(at.state, _smooth_part(subproblem, at), sample.multipliers, sample.of_rows)
        error = here - sample.value - (sample.slope + bent / 2) @ distance
        doubt = np.clip(2 * self._concavity(subproblem, sample), self.doubt * size_of(at), size_of(at))
        jump = sample.slope + bent - subproblem.slope_with(sample.multipliers, sample.of_rows)
        return _Cut(sample, jump, self._error(subproblem, error, distance, doubt))

    def _lay_walls(self, subproblem: Subproblem) -> None:
        u = subproblem.gathered.gather(subproblem.at.u)
        offsets = []
        for wall in self._walls:
            here = lagrangian(subproblem.at.state, 0.0, wall.units, None)
            error = here - wall.value - wall.slope @ (u - wall.u)
            offsets.append(here - self._error(subproblem, error, u - wall.u, self.doubt))
        slopes, units = np.array([wall.slope for wall in self._walls]), [wall.units for wall in self._walls]
        walls = Walls(slopes, np.array(offsets), units) if offsets else None
        subproblem.formulation = replace(subproblem.formulation, walls=walls)

    def _lay(self, subproblem: Subproblem, cuts: list[_Cut]) -> None:
        self._cuts = cuts = cuts[-self.most :]
        rows = Cuts(np.array([cut.jump for cut in cuts]), np.array([cut.error for cut in cuts])) if cuts else None
        subproblem.formulation = replace(subproblem.formulation, cuts=rows)

    def move_to(self, subproblem: Subproblem) -> None:
        """Gives the program of a new iterate its cuts."""
        self._lay(subproblem, [self._cut(subproblem, cut.sample) for cut in self._cuts])
        self._lay_walls(subproblem)

    def add_wall(self, subproblem: Subproblem, step: Step, failed: State) -> bool:
        """Takes the tangent of a trial's worst excess. Tells whether the step goes half as far past that."""
        reduced, gather = subproblem.reduced, subproblem.gathered.gather
        units = _worst_excess(failed)
        if not any(unit.price for unit in units):  # the limit is one on the controls
            return False
        slope = gather(reduced.constraint_gradient(failed, units) * reduced.controls.weights)
        old = [self._walls[index] for index in np.argsort(step.of_walls > UNUSED * step.worth, kind="stable")]
        self._walls = [*old, _Wall(gather(failed.u), failed.violation, slope, units)][-self.most :]
        self._lay_walls(subproblem)
        walls = subproblem.formulation.walls
        assert walls
        return bool(walls.offsets[-1] + slope @ step.change > (failed.violation + step.violation + step.allowance) / 2)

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
