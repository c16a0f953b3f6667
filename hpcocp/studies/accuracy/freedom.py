"""What an optimum would still gain if its controls, which have one value in each step, had shorter steps.

A replay cannot tell, as it holds the same values. The Lagrangian's gradient g on halved steps can. A control that is
smooth over the steps gains only to second order. Where it jumps, each new value may move against g by half the jump,
as far as its bounds allow. The loss beside a jump is of first order, so the halving wins half of it:

    gain = 2 * sum of |g| * move * weight.

The multipliers stay at their nodes, so where a limit holds the control, g is the price of the slack between them.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.goals.multipliers import Multipliers
from hpcocp.stepping.recurrence import opening_values
from hpcocp.studies.accuracy.control_steps import stepwise
from hpcocp.studies.accuracy.splitting import halved_steps
from hpcocp.studies.accuracy.time_grid import graded
from hpcocp.studies.teeth import jumps_of
from hpcocp.studies.warm_start import WarmStart


def _sudden(problem: Problem, block: ControlBlock, u: Array) -> Array:
    """Gives the part of the control's change, in or beside each step, that the slopes next to it do not explain."""
    values = problem.controls.unpack(u)[block.name]
    times = block.times
    is_tooth = jumps_of(block, values, problem.controls.numbers(u)).teeth
    if ramps := block.table.type == "dirichlet":
        values = np.vstack([opening_values(problem.recurrence(u))[block.name], values])
        times, is_tooth = np.append(0, times), np.append(False, is_tooth)
    gaps = np.diff(times)[:, None]
    slopes = np.diff(values, axis=0) / gaps
    beside = np.pad(slopes, ((1, 1), (0, 0)), mode="reflect")
    explained = np.minimum(*(np.maximum(each * np.sign(slopes), 0) for each in (beside[:-2], beside[2:])))
    jumps = np.maximum(np.abs(slopes) - explained, 0) * gaps * ~is_tooth[:, None]
    if ramps:
        return np.asarray(jumps)
    jumps = np.pad(jumps, ((1, 1), (0, 0)))
    return np.asarray(np.maximum(jumps[:-1], jumps[1:]) / 2)  # a step's halves move apart, by half of that each


def _gradient_on(found: WarmStart, finer: Problem, u: Array, scratch: Path) -> Array:
    if found.gradient_on:
        return found.gradient_on(finer, u)
    at_nodes = [Multipliers(each.constraint, each.table, each.allowance) for each in found.multipliers]
    multipliers = replace(found, multipliers=at_nodes).on(finer, scratch).multipliers
    reduced = finer.reduced(scratch, constrained=True)
    return reduced.differentiate(reduced.simulate(u), multipliers).gradient


def gains_by_step(found: WarmStart, scratch: Path, slight: float = 0.01) -> Array:
    """Gives what the objective would gain within each step. It takes two sweeps, unless all jumps are `slight`."""
    problem = found.problem
    team = problem.team
    gains = np.zeros(problem.scheme.intervals)
    values = problem.controls.unpack(found.u)
    jumps = {block.name: _sudden(problem, block, found.u) for block in stepwise(problem)}
    if not team.any([jumps[name].max(initial=0) > slight * np.abs(values[name]).max(initial=0) for name in jumps]):
        return gains
    with problem.body.on_trial(), team.quietly():
        finer = problem.on(halved_steps(problem.discretisation, problem.safeguards))
        carried = finer.controls.clip(found.controls_on(finer))
        values, slopes = map(finer.controls.unpack, (carried, _gradient_on(found, finer, carried, scratch)))
        numbers = finer.controls.numbers(carried)
        for block in (block.rated_at(numbers) for block in stepwise(finer)):
            u, g = values[block.name], slopes[block.name]
            steps = np.searchsorted(problem.scheme.nodes[1:-1], block.times)
            room = np.where(g > 0, u - block.lower, block.upper - u)
            move = np.minimum(jumps[block.name][np.minimum(steps, len(jumps[block.name]) - 1)] / 2, room)
            if not block.costless:
                move = np.minimum(move, np.abs(g) / block.cost / 2)
            parts = 2 * block.time_weights * ((np.abs(g) * move) @ block.space_weights)
            gains += np.bincount(steps, team.sum(parts) if block.vertices else parts, len(gains))
    return gains


@dataclass(frozen=True)
class Freedom:
    """How boldly the steps are cut in which a control would gain."""

    aim: float = 0.4  # of the objective's tolerance
    most_parts: int = 8  # of a step in one round, as the jump may be anywhere in it

    def nodes(self, problem: Problem, nodes: Array, shares: Array) -> Array:
        """Cuts `nodes`, given the gain in each of the problem's steps as a share of the tolerance.

        A jump in the first step after a fixed node is most likely at that node, so the steps shrink towards it.
        """
        shares = shares / self.aim
        # The sum of share / n^2 is 1 in the fewest parts n if those go with the cube roots. A jump leaves share / n.
        parts = np.maximum(np.cbrt(shares) * np.sqrt(np.cbrt(shares).sum()), 2 * shares)
        parts = np.clip(np.where(shares.size * shares > 0.5, parts, 1), 1, self.most_parts)
        old = problem.scheme.nodes
        opens = np.isin(np.arange(len(shares)), np.searchsorted(old, problem.axis.fixed_nodes() - 1e-12 * old[-1]))
        return graded(nodes, old, parts, np.where(opens, 4 * shares, 1))
