"""What a solve with measurements adds: a smoothness that suits their noise, and the controls' uncertainty."""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from hpcocp.control.block import ControlBlock
from hpcocp.control.gathered import Gathered
from hpcocp.diagnostics import Code
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional
from hpcocp.functional.swept import SweptFunctional
from hpcocp.hessians import table
from hpcocp.hessians.linearisation import LAST_HESSIAN
from hpcocp.physics.term import Inputs
from hpcocp.qp.condensed import CondensedHessian
from hpcocp.stepping.solution import Uncertainty
from hpcocp.studies.covariance import MOST_DIRECTIONS, Covariance, LowRankCovariance, dense

_MOST_DENSE = 2500  # values, of which the whole Hessian is inverted


def chi_squared(terms: Mapping[str, float]) -> float:
    """Gives the sum of the squared residuals over their sigmas, from the objective's terms."""
    return 2 * sum(value for key, value in terms.items() if key.startswith("measurement."))


def readings_of(reduced: SweptFunctional) -> int:
    """Tells how many readings the measurements have."""
    trackings = reduced.structure.trackings
    return sum(len(tracking.times) for tracking in trackings if tracking.name.startswith("measurement."))


def first_smoothness(problem: Problem, typical: Mapping[str, float]) -> dict[str, float]:
    """Gives each "auto" control the smoothness at which a ramp of its `typical` size costs 1."""
    smoothness = {}
    for block in problem.controls.blocks:
        if block.table.smoothness == "auto":
            lengths = [block.time_weights.sum()] * block.table.in_time
            lengths += [float((problem.mesh.high - problem.mesh.low).max())] * block.table.in_space
            smoothness[block.name] = 2 * min(lengths) ** 2 / (block.measure() * typical[block.name] ** 2)
    return smoothness


def smoothness_factors(
    readings: int, stride: float = 30.0, near: float = 1.3, rounds: int = 25
) -> Generator[float, float, None]:
    """Follows Morozov's rule. It yields factors to try, is sent the chi^2 of each, and ends on the largest that fits.

    The factor changes by `stride` until it has passed the right one, and then closes in to the factor `near`.
    Where less smoothness no longer helps, the model or sigma is wrong. It then stops at what the data still reward.
    """
    noise = np.sqrt(2 * readings)  # the standard deviation of chi^2
    goal = readings + noise
    fits = 0.0  # the largest factor that does
    misses = np.inf  # the least that does not
    chi_of_miss = np.inf
    factor = 1.0
    for _ in range(rounds):
        chi = yield factor
        if chi <= goal:
            fits = factor
        elif not fits and factor < stride**-2 and chi_of_miss - chi < max(noise, 0.01 * chi):
            yield misses
            return
        else:
            misses = factor
            chi_of_miss = chi
        if misses <= near * fits or fits > stride**4:
            break
        bracketed = fits and np.isfinite(misses)
        factor = np.sqrt(fits * misses) if bracketed else factor * (stride if chi <= goal else 1 / stride)
    if fits and factor != fits:
        yield fits


def _last_hessian(
    reduced: SweptFunctional, at: Iterate, gathered: Gathered, near: float = 1e-3
) -> CondensedHessian | None:
    """Gives the search's last Hessian, if it was made within a sigma of the optimum, and so `near` to each value."""
    made_at, hessian = reduced.structure.kept.get(LAST_HESSIAN, (None, None))
    if hessian is None:
        return None
    u = gathered.gather(at.u)
    moved = u - gathered.gather(made_at)
    is_near = (np.abs(moved) <= near * np.abs(u)).all() and moved @ (hessian @ moved) <= 1
    return hessian if reduced.team.broadcast(is_near or not reduced.nonlinearity) else None


def _covariance(reduced: SweptFunctional, at: Iterate, gathered: Gathered, free: Array, chosen: Array) -> Covariance:
    """Gives that of the `free` values, with the others held. `chosen` are places among the free ones."""
    if not len(free):
        return Covariance(np.zeros(0), np.zeros((0, 0)))
    controls = reduced.controls
    team = reduced.team
    weights = gathered.gather(controls.weights)
    costs = weights * gathered.gather(controls.regularisation.costs(at.u))
    pick = sparse.eye_array(gathered.size, format="csr")[free]
    prior = pick @ (sparse.diags(costs) + controls.regularisation.smoothing(at.u, gathered)) @ pick.T
    plain = reduced.with_objectives(reduced.structure.objectives)
    state = replace(reduced.on_disk(at.state), excesses=[])
    if gathered.size <= _MOST_DENSE and (linearisations := table.linearisations(plain)):
        misfit = _last_hessian(reduced, at, gathered) or linearisations.at(state).hessian
        units = pick.toarray()
        return team.on_root(lambda: dense(np.array([(misfit @ unit)[free] for unit in units]) + prior, chosen))
    product = plain.misfit_hessian(state)
    low_rank = LowRankCovariance(prior, gathered.gather(controls.flat(lambda block: block.typical))[free] ** -2.0)
    if not low_rank.learn(lambda v: pick @ (weights * gathered.gather(product(gathered.scatter(v @ pick))))):
        message = f"the data inform more than {MOST_DIRECTIONS} directions, so the sigmas are too large."
        team.warn(Code.POOR_FIT, message)
    return team.on_root(lambda: low_rank.covariance(chosen))


def _unknown_numbers(reduced: ReducedFunctional) -> list[ControlBlock]:
    numbers = (block for block in reduced.controls.blocks if block.table.varies == "none")
    return [block for block in numbers if block.lower[0, 0] < block.upper[0, 0]]


def _doubts(reduced: ReducedFunctional, values: Inputs, sigmas: Inputs) -> Iterator[str]:
    blocks = reduced.controls.blocks
    team = reduced.team
    if unknown := [block.name for block in blocks if team.any(np.isinf(sigmas[block.name]))]:
        yield (
            f"control {', '.join(unknown)}: not determined by the measurements, as other values fit them equally well. "
            "Fix one, add a sensor, or give a cost or a smoothness."
        )
    for block in _unknown_numbers(reduced):
        value = values[block.name][0, 0]
        sigma = sigmas[block.name][0, 0]
        if value in (block.lower[0, 0], block.upper[0, 0]):
            yield (
                f"control {block.name}: lies on a bound, which the data press against. Its interval is cut off there, "
                "and the other estimates hold only if the bound is right."
            )
        elif block.table.type == "parameter" and abs(value) < 2 * sigma < np.inf:
            unit = team.units.control(block.name)
            interval = f"{unit.text(value, '.3g')} +- {unit.difference.text(2 * sigma, '.3g')}"
            yield f"control {block.name}: poorly determined, as its interval {interval} holds {unit.text(0)}."


def estimate(reduced: SweptFunctional, at: Iterate) -> Uncertainty:
    """Gives the controls' sigmas and correlations at the optimum. It warns of those that the data leave in doubt.

    A value whose bounds are equal is known, and has the sigma 0.
    """
    controls = reduced.controls
    gathered = Gathered(controls)
    free = np.flatnonzero(gathered.gather(controls.lower < controls.upper))
    numbers = _unknown_numbers(reduced)
    chosen = np.searchsorted(free, [gathered.places(block)[0, 0] for block in numbers])
    covariance = _covariance(reduced, at, gathered, free, chosen)
    of_all = np.zeros(gathered.size)
    of_all[free] = covariance.sigmas
    sigmas = controls.unpack(gathered.scatter(of_all))
    for doubt in _doubts(reduced, controls.unpack(at.u), sigmas):
        reduced.team.warn(Code.POOR_FIT, doubt)
    known = np.where(np.isfinite(covariance.sigmas[chosen]), covariance.sigmas[chosen], np.nan)
    names = [block.name for block in numbers]
    rows = np.clip(covariance.among / np.outer(known, known), -1, 1)
    correlations = {name: dict(zip(names, row, strict=True)) for name, row in zip(names, rows, strict=True)}
    return Uncertainty(sigmas, correlations)
