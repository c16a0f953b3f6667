"""Time nodes for continuous loops that oscillate.

An implicit step damps whatever is quicker than itself, so it would show a loop at rest that truly cycles or rings.
Nyquist's criterion finds such a loop beforehand, from its return ratio

    L(omega) = (gain + reset / (i omega) + lead i omega) G(omega).

G is the probe's response to the control. With an Euler step X[m+1] = S X[m] + R u of the length h, and the probe C,

    G(omega) = C (I - (1 - i omega h) S)^-1 R,

and one Krylov space of S serves all frequencies. Each loop is judged with the others open, at the initial state.
"""

from functools import partial

import numpy as np

from hpcocp.case import limits
from hpcocp.case.load import in_scenario
from hpcocp.case.uncertain import outer_values
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import problem_at
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array, Operator
from hpcocp.hessians.gram_schmidt import orthonormal
from hpcocp.runtime.team import Team
from hpcocp.stepping.wrappers.closed_loop import ClosedLoop
from hpcocp.stepping.wrappers.pid import Settings
from hpcocp.studies.accuracy.rounds import ControlsOn, Round


def _arnoldi(team: Team, propagate: Operator, first: Array, vectors: int = 60) -> tuple[Array, Array]:
    """Gives an orthonormal V of at most so many `vectors`, and H with S V = V H + a rest, which is H's last row."""
    basis = np.zeros((vectors + 1, len(first)))
    basis[0] = first
    hessenberg = np.zeros((vectors + 1, vectors))
    for count in range(1, vectors + 1):
        image = propagate(basis[count - 1])
        new = orthonormal(team, image[None], basis[:count], dependent=1e-12)
        basis[count : count + len(new)] = new
        hessenberg[: count + 1, count - 1] = team.sum(basis[: count + 1] @ image)
        if not len(new):
            break
    return basis[:count], hessenberg[: count + 1, :count]


def _frequency_response(
    team: Team, propagate: Operator, response: Array, read: Operator, radians: Array, trusted: float = 0.1
) -> Array:
    """Gives G at omega h = `radians`, for as long as the Krylov space's residual is below `trusted` times G."""
    if not (length := np.sqrt(team.dot(response, response))):
        return np.zeros(0)
    basis, hessenberg = _arnoldi(team, propagate, response / length)
    values, vectors = np.linalg.eig(hessenberg[:-1])
    shifts = 1 - 1j * radians
    modes = np.linalg.solve(vectors, length * np.eye(len(values))[0]) / (1 - shifts[:, None] * values)
    gains = modes @ (read(basis) @ vectors)
    residuals = np.abs(shifts * hessenberg[-1, -1] * (modes @ vectors[-1]))
    return np.asarray(gains[np.logical_and.accumulate(residuals <= trusted * np.abs(gains))])


def _oscillation(ratios: Array, radians: Array, resonant: float = 0.5, faded: float = 6.0) -> int | None:
    """Gives the index of the frequency at which a loop with these return ratios cycles or rings, if it does.

    It rings where |1 + L| < `resonant`, unless that dies away within a step: |1 + L| * radians > `faded`.
    """
    crosses = (ratios.imag[:-1] * ratios.imag[1:] <= 0) & (ratios.real[:-1] < -1)
    if crosses.any():
        return int(crosses.argmax())
    distances = np.abs(1 + ratios)
    rings = (distances < resonant) & (distances * radians[: len(ratios)] < faded)
    return int(distances.argmin()) if rings.any() and distances.argmin() > 0 else None


def _frequency(
    problem: Problem, recurrence: ClosedLoop, index: int, followed: float = 0.4, noticed: float = 5e-3
) -> float:
    """Gives the frequency at which a loop oscillates unseen, in radians per unit of the steps' time; or 0.

    The case's steps are trusted up to `followed` radians each. A cycle counts if its amplitude is over the share
    `noticed` of the set-point's distance from the first reading.
    """
    loops = recurrence.loops
    dt = problem.scheme.weights
    along = Settings(*np.moveaxis(recurrence.tuning.values[:, :, -1, index], 1, 0))
    m = int(np.argmax(np.abs(along.gain) * dt))
    radians = np.geomspace(followed, 1e5, 2000)  # in the longest step
    omega = radians / dt.max()
    start = recurrence.start()
    h, propagate, response = recurrence.plant(m, start, index)
    gains = _frequency_response(problem.team, propagate, response, partial(loops.read_one, index), omega * h)
    omega = omega[: len(gains)]
    ratios = (along.gain[m] + along.reset[m] / (1j * omega) + along.lead[m] * 1j * omega) * gains
    if (at := _oscillation(ratios, radians)) is None:
        return 0.0
    # At worst the control is a square wave between its bounds.
    amplitude = 2 / np.pi * np.diff(recurrence.tuning.bounds[:, :, index]).max() * abs(gains[at])
    assert problem.case.tables.time
    distance = np.abs(along.setpoint - loops.read_one(index, start)).max()
    return float(omega[at]) if amplitude > max(noticed * distance, problem.case.tables.time.tolerance) else 0.0


def follow_cycles(problem: Problem, controls: ControlsOn, sigmas: float = 2) -> Round | None:
    """Cuts the steps, if a loop under these controls oscillates more quickly than they can show.

    Crank-Nicolson damps no oscillation, so it needs no cuts. No survey of uncertain data would see such a loop, so
    those are tried at the ends of their ranges, and so many `sigmas` out.
    """
    loops = problem.stepper.loops
    if loops is None or not loops.continuous.any() or 0 in problem.scheme.stages[0][0].weights:
        return None
    parts = _parts(problem, controls)
    for values in outer_values(problem.case.uncertain, sigmas) if problem.case.uncertain else ():
        with in_scenario(problem.case, values), problem.team.scope(), problem.team.quietly():
            scenario = problem_at(problem, values)
            np.maximum.at(parts, problem.scheme.steps_of(scenario.scheme.nodes), _parts(scenario, controls))
    if not parts.any():
        return None
    return Round(problem.discretisation.split(parts), "a loop oscillates, so the steps are split: ")


def _parts(problem: Problem, controls: ControlsOn, aim: float = 0.25) -> Array:
    """Gives the parts of each step that have `aim` radians of the quickest oscillation, or zeros if there is none."""
    loops = problem.stepper.loops
    assert loops
    recurrence = problem.recurrence(controls(problem))
    assert isinstance(recurrence, ClosedLoop)
    continuous = np.flatnonzero(loops.continuous).tolist()
    frequencies = {index: _frequency(problem, recurrence, index) for index in continuous}
    index = max(frequencies, key=frequencies.__getitem__)
    frequency = frequencies[index]
    parts = np.ceil(problem.scheme.weights * frequency / aim).astype(int)
    if parts.sum() > limits.AUTOMATIC_STEPS:
        raise InputError(
            f"controller of {loops.loops[index].control.name}: oscillates with a period of "
            f"{2 * np.pi / frequency:.2g}, which takes {parts.sum():,} steps to follow. Lower its gain, or give "
            "time.steps so many."
        )
    return np.asarray(parts)
