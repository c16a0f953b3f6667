"""The samples that give a step its cuts, as in Kiwiel's bundle method.

A trial that fails adds its cut, and the next one is planned with that. If a step then promises next to nothing, a mean
of the gradients on all sides is next to 0, which is what marks a minimum on a kink.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, size_of
from hpcocp.optimize.sqp.cuts import UNUSED, Cuts, Sample, lagrangian
from hpcocp.optimize.sqp.subproblem import Step, Subproblem
from hpcocp.optimize.sqp.trust_region import TrustRegion


def _worth(at: Iterate) -> float:
    """Gives what the objective gains if all limits are eased by their scales."""
    pairs = zip(at.multipliers, at.state.excesses, strict=False)
    worth = sum(given.worth(excess) for given, excess in pairs if not excess.constraint.weight)
    if at.state.control_excesses and at.control_multipliers is not None:
        worth += float(at.control_multipliers @ at.state.control_excesses.scales)
    return float(worth)


def _smooth_part(subproblem: Subproblem, at: Iterate) -> float:
    """Gives the objective without the sparsity, which the quadratic program has exactly."""
    distance = subproblem.gathered.gather(at.u - subproblem.reduced.controls.reference)
    return float(at.objective - subproblem.formulation.sparsity @ np.abs(distance))


@dataclass
class Bundle:
    """Holds the `most` samples that were last taken or used."""

    region: TrustRegion
    most: int
    doubt: float = 0.1  # of the objective: the least error of a cut, over the square of its relative distance
    _samples: list[Sample] = field(default_factory=list)

    def add(self, subproblem: Subproblem, step: Step, at: Iterate) -> None:
        """Takes a sample at one end of a step."""
        if cuts := subproblem.formulation.cuts:
            self._samples = [cuts.samples[index] for index in np.argsort(step.shares > UNUSED, kind="stable")]
        gather = subproblem.gathered.gather
        value = lagrangian(at.state, _smooth_part(subproblem, at), at.multipliers, at.control_multipliers)
        slope = gather((at.gradient - at.kink) * subproblem.reduced.controls.weights)
        sample = Sample(gather(at.u), value, slope, at.multipliers, at.control_multipliers, _worth(at))
        self._samples = [*self._samples[1 - self.most :], sample]

    def lay(self, subproblem: Subproblem) -> None:
        """Gives the program its cuts.

        One that passes above the iterate shows that the problem is not convex, and is mirrored to pass below. One from
        afar might pass through it by chance, and is lowered.
        """
        if not self._samples:
            return
        at = subproblem.at
        u = subproblem.gathered.gather(at.u)
        owed = self._samples[-1].worth * max(at.state.violation, 0)  # what it would cost to meet the limits
        value = _smooth_part(subproblem, at) + owed
        slopes, errors = [], []
        for sample in self._samples:
            distance = u - sample.u
            bent = _times(subproblem, distance)
            error = value - sample.value - (sample.slope + bent / 2) @ distance
            least = self.doubt * size_of(at) * min(self.region.length(u, distance), 1e3) ** 2
            slopes.append(sample.slope + bent)
            errors.append(max(abs(error), least) - owed)
        cuts = Cuts(self._samples, np.array(slopes), np.array(errors))
        subproblem.formulation = replace(subproblem.formulation, cuts=cuts)

    def cuts_off(self, subproblem: Subproblem, step: Step, failed: Iterate) -> bool:
        """Adds the cut of a trial. Tells whether that takes back half of what its step has promised."""
        self.add(subproblem, step, failed)
        self.lay(subproblem)
        cuts = subproblem.formulation.cuts
        assert cuts
        change = (cuts.slopes[-1] + _times(subproblem, step.change) / 2) @ step.change - cuts.errors[-1]
        promised = step.gain + step.worth * max(subproblem.at.state.violation, 0)
        return bool(change + step.gain > promised / 2 > 0)


def _times(subproblem: Subproblem, v: Array) -> Array:
    return subproblem.formulation.times(subproblem.linearisation.hessian, v)
