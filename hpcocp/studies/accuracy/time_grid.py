"""The choice of time steps: the first from a pilot alone, and the next from a pilot and the run's estimated error.

Between two fixed nodes all steps are halves of halves, so that few lengths share their factorisations.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from hpcocp.case import limits
from hpcocp.case.schema.values import STRENGTHS
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.knots import acts_nonlinearly
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import symbols_of
from hpcocp.stepping.added_nodes import split
from hpcocp.stepping.scheme import midpoints
from hpcocp.studies.accuracy.bends import Gauge, continuous_probes
from hpcocp.studies.accuracy.estimate import Estimate
from hpcocp.studies.accuracy.ladder import Ladder
from hpcocp.studies.accuracy.pilot import Lengths, Pilot, PilotSettings
from hpcocp.studies.accuracy.quantities import Kind
from hpcocp.studies.accuracy.rounds import ControlsOn, Outcome
from hpcocp.studies.replay import carried, first_controls

_FEWEST_STEPS = 32  # for a readable plot, and for a control to act
_FEWEST_PAIRS = 8  # of the pilot
_OF_OWN_TOLERANCE = 0.5  # the share of time.tolerance to aim at, which the mesh has no part in
_ON_A_FIRST_MESH = 0.2  # of the default tolerances: tighter ones wait until a mesh is found that meets them too
_MOST_TRUSTED = 0.25  # of the error that a pilot expects: an estimate of less may have been lucky
_OF_A_ROOT = 1.2  # the most that a straight line misses of it, over what it misses in the middle
_OF_HOPS = 0.6  # the least share of a tolerance to aim at, where the steps grow in proportion to the accuracy
_MOST_WITH_FREE_CONTROL = 4096  # the shortest step as a part of the run, where each step has a control value


def _over(edges: Array, values: Array, nodes: Array) -> Array:
    """Gives for each step the least of the `values` that lie between the edges within it."""
    slack = 1e-6 * np.diff(nodes)
    firsts = np.searchsorted(edges, nodes[:-1] + slack, side="right") - 1
    lasts = np.searchsorted(edges, nodes[1:] - slack) - 1
    return np.asarray(np.minimum(np.minimum.reduceat(values, firsts), values[lasts]))


def _halved(nodes: Array, edges: Array, lengths: Array, lenience: float = 1.05) -> Array:
    """Halves steps until none is longer than the `lengths` between these edges, or they would be too many."""
    lengths = lenience * np.maximum(lengths, PilotSettings.shortest * nodes[-1])
    while (too_long := np.diff(nodes) > _over(edges, lengths, nodes)).any():
        if len(nodes) + too_long.sum() > limits.AUTOMATIC_STEPS:
            break
        nodes = split(nodes, 1 + too_long)
    return nodes


def graded(nodes: Array, old: Array, parts: Array, first_parts: Array) -> Array:
    """Halves steps until each of the `old` has so many `parts`, of which the first is one of `first_parts`."""
    dt = np.diff(old)
    nodes = _halved(nodes, old, dt / np.maximum(parts, 1))
    firsts = np.maximum(dt / np.maximum(first_parts, 1), PilotSettings.shortest * old[-1])
    edges = np.append(np.column_stack([old[:-1], old[:-1] + np.minimum(firsts, dt / 2)]), old[-1])
    return _halved(nodes, edges, np.column_stack([firsts, dt]).ravel())


def _at_least(steps: int, nodes: Array) -> Array:
    return _halved(nodes, nodes[[0, -1]], nodes[-1:] / steps)


def _piloted(
    problem: Problem, controls: ControlsOn, base: Array, share: float, are_final: bool, floor: float = 0
) -> Lengths:
    """Only if the controls `are_final` does it look at time.tolerance, and at a stress that no goal needs."""
    time = problem.case.tables.time
    assert time
    with problem.body.on_trial(), problem.team.quietly():
        problem = problem.on(replace(problem.discretisation, safeguards=None), lean=not are_final)
        gauge = Gauge(problem, _OF_OWN_TOLERANCE * time.tolerance if time.has_tolerance and are_final else None, floor)
        with Ladder(problem, controls, _at_least(_FEWEST_PAIRS, base), lean=not are_final) as ladder:
            return Pilot(ladder, gauge, share, PilotSettings()).lengths()


def _has_own_nodes(problem: Problem) -> bool:
    """Tells whether the case gives steps or a grading. Those are cut, but their nodes stay."""
    time = problem.case.tables.time
    return bool(time and (time.steps != "auto" or time.given("grading")))


def first_steps(
    problem: Problem, controls: ControlsOn, share: float = 0.5, are_final: bool = False, sketch: float = 4
) -> Discretisation:
    """Gives the problem's grids with time nodes that should meet a `share` of each tolerance under these controls.

    A simulation's controls `are_final` in any case. Where an optimum will hardly do without other steps, as they move
    with it or must meet time.tolerance, the first are only a `sketch`, which may miss the tolerances by that factor.
    """
    grids = problem.discretisation
    time = problem.case.tables.time
    assert time and grids.nodes is not None
    given = _at_least(_FEWEST_STEPS, grids.nodes) if time.steps == "auto" else grids.nodes
    if problem.scheme.staggered:  # its levels lie within the steps, so a pilot cannot change their length
        return replace(grids, nodes=given)
    are_final |= problem.case.simulated
    if not are_final and (time.has_tolerance or problem.clock.parameters):
        share = sketch
    # In 1D the first mesh is mostly the last.
    floor = _ON_A_FIRST_MESH * (problem.case.tables.has_open_mesh and problem.mesh.dimension > 1)
    fixed = problem.axis.fixed_nodes(problem.controls.numbers(controls(problem)) if are_final else None)
    edges, *lengths = _piloted(problem, controls, fixed, share, are_final, floor)
    nodes = given if _has_own_nodes(problem) else _at_least(_FEWEST_STEPS, fixed)
    return replace(grids, nodes=_halved(nodes, edges, np.minimum(*lengths)))


def _excesses(estimate: Estimate, share: float, steps: int) -> Array:
    """Gives the largest error in time at the end of each step, over its aim. The objective's counts at the last."""
    excesses = np.zeros(steps + 1)
    for error in estimate.errors:
        if 0 < error.tolerance < np.inf:
            aim = _OF_OWN_TOLERANCE if error.quantity.kind is Kind.EVERYWHERE else share
            seen = excesses[-len(error.in_time) :]
            seen[:] = np.maximum(seen, np.abs(error.in_time) / (aim * error.tolerance))
    return excesses[1:]


def _has_left(problem: Problem, fixed: Array, of_step: float = 0.01, of_run: float = 1e-4) -> bool:
    """Tells whether moving steps have left one of the `fixed` times by these shares.

    Scenarios share their steps but not their jumps, so only shorter steps help them.
    """
    nodes = problem.scheme.nodes
    if not problem.clock.parameters or problem.case.uncertain or problem.case.is_scenario:
        return False
    after = np.clip(np.searchsorted(nodes, fixed), 1, len(nodes) - 1)
    gaps = np.minimum(fixed - nodes[after - 1], nodes[after] - fixed)
    return bool((gaps > np.maximum(of_step * np.diff(nodes)[after - 1], of_run * nodes[-1])).any())


def _has_hopping_shape(problem: Problem) -> bool:
    """Tells whether a schedule with ramps moves a shape. That stands still within a step, and hops at its end."""
    tables = problem.case.tables
    in_shapes = symbols_of([control.shape for control in tables.control if control.shape.space_symbols])
    ramped = (c for c in tables.control if (c.knots or c.segments) and c.interpolation == "linear")
    return any(control.name in in_shapes and acts_nonlinearly(tables, control) for control in ramped)


def next_steps(outcome: Outcome, estimate: Estimate, share: float, boldest: float = 16) -> Discretisation:
    """Gives the outcome's grids with time nodes that bring the error in time to a `share` of each tolerance.

    The estimate tells how large the error is, and a pilot where it is made. If that does not foresee its size, all
    steps before it are cut alike, into `boldest` parts at most. The same nodes come back if they can be no finer.
    """
    problem = outcome.problem
    grids = problem.discretisation
    nodes = problem.scheme.nodes
    dt = np.diff(nodes)
    order = 1 if problem.scheme.name == "euler" else 2
    is_simulated = problem.case.simulated
    is_free = not is_simulated and any(block.timing.stepwise for block in problem.controls.blocks)
    shortest = nodes[-1] / _MOST_WITH_FREE_CONTROL * is_free
    excesses = _excesses(estimate, share, len(dt))
    if _has_hopping_shape(problem) and excesses.max() > 1:
        # The hops are an error of first order, which bends nothing that a pilot sees. It is made all along the way.
        parts = np.clip(excesses * min(share / _OF_HOPS, 1), 1 + (excesses > 1), 2 * boldest)
        lengths = np.maximum(np.minimum(dt / parts, dt.max() / parts.max()), shortest)
        if not (even := replace(grids, nodes=_halved(nodes, nodes, lengths))).has_nodes_of(grids):
            return even
    later = np.maximum.accumulate(excesses[::-1])[::-1]
    alike = _halved(nodes, nodes, np.maximum(dt / np.clip(later ** (1 / order), 1, boldest), shortest))
    fixed = problem.axis.fixed_nodes(problem.controls.numbers(outcome.u))
    # A simulation has had its pilot. Another would tell something new only beside a jump, if the mesh is finer now.
    after_jumps = np.searchsorted(nodes, fixed[:-1] + PilotSettings.shortest * nodes[-1] / 2) - 1
    if problem.scheme.staggered or (is_simulated and excesses[after_jumps].max() < later[0] / 2):
        return replace(grids, nodes=alike)

    controls = first_controls if is_simulated else partial(carried, problem, problem.controls.unpack(outcome.u))
    edges, drawn, at_nodes = _piloted(problem, controls, nodes if is_free else fixed, share, are_final=True)

    def foreseen(lengths: Array) -> float:
        """Gives the largest error that the pilot expects of the present steps, over its aim."""
        return float((dt / _over(edges, lengths, nodes)).max() ** 2)

    # A controller's steps may have been cut for a cycle that the pilot's would hide.
    is_anew = not (is_free or problem.stepper.loops or _has_own_nodes(problem))
    if is_anew and _has_left(problem, fixed):
        # The steps have moved off the data's jumps. Their error then says nothing of steps that meet those.
        nodes = _at_least(_FEWEST_STEPS, fixed)
    elif later[0] > foreseen(np.minimum(drawn, at_nodes)):
        nodes = alike
    else:
        at_nodes = at_nodes / max(later[0] / foreseen(at_nodes), _MOST_TRUSTED) ** (1 / order)
        if is_anew:
            nodes = _at_least(_FEWEST_STEPS, fixed)
    piloted = replace(grids, nodes=_halved(nodes, edges, np.maximum(np.minimum(drawn, at_nodes), shortest)))
    # A pilot that asks for no other steps has not seen where the error is made.
    return replace(grids, nodes=alike) if piloted.has_nodes_of(grids) else piloted


def as_fine_as(grids: Discretisation, others: Iterable[Discretisation]) -> Discretisation:
    """Halves its steps until they are as short as those of all the others, each of which suits one scenario."""
    nodes = grids.nodes
    for other in others:
        assert nodes is not None and other.nodes is not None
        nodes = _halved(nodes, other.nodes, np.diff(other.nodes))
    return replace(grids, nodes=nodes)


def kept_even(problem: Problem, grids: Discretisation, most_growth: float = 8) -> Discretisation:
    """Cuts all steps to the shortest, for the optimum of a linear wave whose steps have been even so far.

    Only on even steps do impulse responses give its Hessian. Without them a solve takes twenty times the sweeps.
    """
    assert grids.nodes is not None
    stepper = problem.stepper
    before, dt = np.diff(problem.scheme.nodes), np.diff(grids.nodes)
    has_few_actuators = not problem.case.simulated and not any(block.vertices for block in problem.controls.blocks)
    is_linear_wave = stepper.model.second_order and not stepper.nonlinearity
    if not (is_linear_wave and has_few_actuators and np.allclose(before, before[0], rtol=1e-9, atol=0)):
        return grids
    parts = np.rint(dt / dt.min()).astype(int)
    return grids.split(parts) if parts.sum() <= min(most_growth * len(dt), limits.AUTOMATIC_STEPS) else grids


def for_curves(problem: Problem, estimate: Estimate, nodes: Array, share: float = 0.5, rough: float = 2) -> Array:
    """Cuts `nodes` to bring the probes' straight lines to a `share` of their tolerances, if one is beyond its own.

    An optimum or a finer mesh may bend them more than the first pilot saw. The replay on halved steps shows the bends.
    One that is `rough` times what the nodes about it foretell belongs to a jump of a flux at the step's start. The
    curve then goes as the root of the time, so its bend falls only with the root of the first step's length.
    """
    old = problem.scheme.nodes
    dt = np.diff(old)
    halved = estimate.halved
    if halved is None or len(dt) < 3:
        return nodes
    continuous = set(np.array(problem.probes.names)[continuous_probes(problem)])
    excesses, of_roots = np.zeros((2, len(dt)))
    for error in estimate.errors:
        name = error.quantity.name
        if error.quantity.kind is Kind.PROBE and error.quantity.field not in STRENGTHS and error.tolerance:
            ends, middles = (np.interp(times, halved.nodes, halved.probes[name]) for times in (old, midpoints(old)))
            curvatures = np.pad(np.abs(np.diff(np.diff(ends) / dt)) / midpoints(dt), 1, mode="reflect")
            foretold = np.nan_to_num(dt**2 / 8 * np.minimum(curvatures[:-1], curvatures[1:])) / error.tolerance
            if name in continuous:
                bends = _OF_A_ROOT * np.nan_to_num(np.abs(middles - midpoints(ends))) / error.tolerance
                of_roots = np.maximum(of_roots, bends * (bends > rough * foretold))
                excesses = np.maximum(excesses, np.minimum(bends, rough * foretold))
            else:  # a jump at a node is no bend
                excesses = np.maximum(excesses, foretold * (dt >= PilotSettings.visible * old[-1]))
    if max(excesses.max(), of_roots.max()) <= 1:
        return nodes
    # Halves of halves towards the start leave a sixteenth of a root's bend in the last of them.
    return graded(nodes, old, np.sqrt(np.maximum(excesses, of_roots / 16) / share), (of_roots / share) ** 2)
