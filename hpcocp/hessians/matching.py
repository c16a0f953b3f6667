"""Pearson and Wathen's matching preconditioner, for limits on the state where a source or a flux is free to hold them.

With the state x = S u, the Hessian is cost + S' q S, where q is the curvature of objectives and penalty. It is near

    (1 + K S)' cost (1 + K S),        K = sqrt(q / cost),

however stiff the penalty is. So the conjugate gradients run in the variables v = u + K x. To find u from v is to step
the model with the feedback u = v - K x, which gives x too. A product then takes two sweeps, as it does without.
"""

import math
from collections.abc import Sequence

import numpy as np

from hpcocp.control.block import ControlBlock
from hpcocp.control.space import Derivative
from hpcocp.expr.arrays import Array
from hpcocp.functional.newton_system import NewtonSystem
from hpcocp.functional.reduced import Iterate, ReducedFunctional
from hpcocp.functional.structure import linear_system_of, structure_of
from hpcocp.goals.places import Nodes
from hpcocp.physics.actuators import Distributed
from hpcocp.runtime.machine import free_memory
from hpcocp.stepping.steered import Feedback, Gains
from hpcocp.stepping.sweeps import StepSum


def steered(reduced: ReducedFunctional) -> list[tuple[ControlBlock, Distributed]]:
    """Gives the controls that can be fed back, with their B: loads with a value of their own at each node and step."""
    structure = reduced.structure
    limits_nodes = structure and any(isinstance(limit.place, Nodes) for limit in reduced.state_constraints)
    system = structure.linear_system if limits_nodes and structure else None
    if not system or reduced.nonlinearity or not system.recurrence.stepper.plain or system.stages[-1].low_rank(0, 1.0):
        return []
    if system.recurrence.stepper.sensors:
        return []
    actions = {action.name: action for action in system.recurrence.stepper.loaders if isinstance(action, Distributed)}
    return [
        (block, actions[block.name])
        for block in reduced.controls.blocks
        if block.name in actions and block.shape[0] >= system.steps and not (block.timing.has_knots or block.costless)
    ]


def has_room(reduced: ReducedFunctional, vectors: int = 14) -> bool:
    """Tells whether the memory holds so many more `vectors` of controls, for the gains and what they are made from."""
    return bool(8.0 * vectors * reduced.team.sum(reduced.controls.size) < free_memory(reduced.team) / 2)


class Matching:
    """Keeps what serves all Newton steps. The penalty counts with the `share`, as a lesser gain disturbs its rim less.

    The feedback is left out unless free controls lie at a share `covered` of the nodes where the limits bind.
    """

    def __init__(self, reduced: ReducedFunctional, share: float = 0.4, covered: float = 0.5) -> None:
        self.reduced = reduced
        self.pays = False  # in the latest step
        self._share = share
        self._covered = covered
        self.system = linear_system_of(reduced)
        self.steered = steered(reduced)
        self.weights = {block.name: block.weights for block, _ in self.steered}
        self.feedback = Feedback(self.system)
        self.tangents = structure_of(reduced).scratch.trajectory(self.system.space.size)
        self._of_objectives: list[Array] = []

    def _curvatures(self, at: Iterate, functionals: Sequence[StepSum]) -> tuple[list[Array], int]:
        """Gives the lumped second derivatives of each step, by x[m] and x[m+1], and by x[m+1] twice.

        They come for each control's vertices, as (2, step, vertex), and with the count of all nodes that have any.
        """
        controls, size = self.reduced.controls, self.system.space.size
        zero, one = np.zeros(size), np.ones(size)
        inputs, still = controls.inputs(at.u), controls.input_changes(at.u, np.zeros(controls.size))
        functionals = [functional.bind(inputs) for functional in functionals]
        unused = Derivative(controls, at.u).by_input
        parts = [np.empty((2, self.system.steps, block.shape[1])) for block, _ in self.steered]
        count = 0
        for m in range(self.system.steps):
            bars = np.zeros((2, size))
            for functional in functionals:
                functional.curvature(m, (zero, zero), (zero, one), still, (bars[0], bars[1]), unused)
            bars[:, self.system.fixed] = 0
            count += int(np.count_nonzero(bars[1]))
            for part, (block, _) in zip(parts, self.steered, strict=True):
                assert block.vertices
                part[:, m] = bars[:, block.vertices.nodes]
        return parts, count

    def follow(self, at: Iterate, free: Array, damping: float) -> bool:
        """Sets the feedback for the `free` values, or tells that it would not pay."""
        reduced, system = self.reduced, self.system
        on_nodes = [each for each in at.multipliers if isinstance(each.constraint.place, Nodes)]
        of_penalty, binding = self._curvatures(at, on_nodes)
        masks = {block.name: mask for block, mask in reduced.controls.each(free)}
        # The load of each free value, in the variables whose cost is 1.
        roots, loads = [], []
        for block, action in self.steered:
            shapes = np.array([action.factor(m, dt) for m, dt in enumerate(system.dt)]).reshape(system.steps, -1)
            roots.append(np.sqrt((1 + damping) * block.metric * self.weights[block.name])[: system.steps])
            loads.append(masks[block.name][: system.steps] * shapes * block.space_weights / roots[-1])
        held = sum(np.count_nonzero(load * part[1]) for load, part in zip(loads, of_penalty, strict=True))
        held, binding = reduced.team.sum([held, binding])
        self.pays = bool(held > self._covered * binding)
        if not self.pays:
            return False
        if not self._of_objectives:
            trackings = [each for each in structure_of(reduced).trackings if isinstance(each.place, Nodes)]
            self._of_objectives = self._curvatures(at, trackings)[0]
        gains = []
        for index, portion in enumerate(self._portions(loads)):
            block, action = self.steered[index]
            assert block.vertices
            across, own = self._of_objectives[index] + self._share * of_penalty[index]
            new = portion * np.sqrt(np.maximum(own, 0)) / roots[index]
            old = np.divide(new * across, own, out=np.zeros(own.shape), where=own > 0)
            gains.append(Gains(action, block.vertices, old, new))
        self.feedback.follow(gains)
        return True

    def _portions(self, loads: Sequence[Array]) -> list[Array]:
        """Shares a node's gain among the controls there, by their loads. The squares of the portions add up to 1."""
        portions = [np.sign(load) for load in loads]
        nodes = [block.vertices.nodes for block, _ in self.steered if block.vertices]
        for m in range(self.system.steps) if len(loads) > 1 else ():
            squares = np.zeros(self.system.space.size)
            for own, load in zip(nodes, loads, strict=True):
                squares[own] += load[m] ** 2
            for own, load, portion in zip(nodes, loads, portions, strict=True):
                np.divide(load[m], np.sqrt(squares[own]), out=portion[m], where=load[m] != 0)
        return portions


class MatchedSystem(NewtonSystem):
    """Newton's system, in the variables v wherever that pays."""

    def __init__(self, matching: Matching, at: Iterate, damping: float) -> None:
        super().__init__(matching.reduced, at, damping)
        self._matching = matching
        self._at = at
        inputs = self._controls.inputs(at.u)
        self._functionals = [f.bind(inputs) for f in (*structure_of(matching.reduced).objectives, *at.multipliers)]
        self._further_sweeps = 0.0

    def _forward(self, v: Array) -> tuple[Array, dict[str, Array]]:
        """Gives the controls for v, as a vector and as the steps see them. Their state goes to the disk."""
        system, feedback, tangents = self._matching.system, self._matching.feedback, self._matching.tangents
        u = v.copy()
        changes = self._controls.input_changes(self._at.u, u)  # those of fields are views of u

        def advance(m: int, x: Array) -> Array:
            x_next = feedback.tangent(m, x, changes)
            tangents.write(m + 1, x_next)
            return x_next

        start = system.start(changes)
        tangents.write(0, start)
        system.sweep("tangent", start, advance)
        self._further_sweeps += feedback.further_sweeps
        return u, changes

    def _backward(self, gradient: Array, changes: dict[str, Array] | None = None) -> Array:
        """Takes a gradient by u to that by v. With the `changes` of `_forward`, their misfit's gradient adds to it."""
        system, feedback, tangents = self._matching.system, self._matching.feedback, self._matching.tangents
        total = Derivative(self._controls, self._at.u)
        by_input = total.by_input
        fed_back = self._matching.weights
        others = gradient.copy()
        for block, view in self._controls.each(others):
            if block.name in fed_back:
                np.multiply(view, fed_back[block.name], out=by_input[block.name])
                view[:] = 0
        size = system.space.size
        anywhere = (np.zeros(size),) * 2

        def retreat(m: int, bar_next: Array) -> Array:
            source = np.zeros(size)
            if changes:
                pair = tangents.read(m), tangents.read(m + 1)
                for functional in self._functionals:
                    functional.curvature(m, anywhere, pair, changes, (source, bar_next), by_input)
            source += feedback.adjoint(m, bar_next, by_input)
            return source

        system.start_transposed(system.sweep("Hessian", np.zeros(size), retreat, backward=True), by_input)
        self._further_sweeps += feedback.further_sweeps
        return np.add(total.gradient(), others, out=others)

    def solve(self, gradient: Array, free: Array, goal: float, most_steps: int) -> Array:
        """The residual in v falls by the share that is asked of the gradient.

        These conjugate gradients sum up u on their way. PETSc's would give v, from which u takes one more sweep.
        """
        controls = self._controls
        size = controls.norm(free * gradient)
        if size <= goal or not self._matching.follow(self._at, free, self._damping):
            return super().solve(gradient, free, goal, most_steps)
        residual = -self._backward(free * gradient) * free
        direction = controls.times_metric(residual, -1)
        left = controls.dot(residual, direction)
        enough = left * (goal / size) ** 2
        total = np.zeros(controls.size)
        for _ in range(most_steps):
            u, changes = self._forward(direction)
            of_cost = controls.regularisation.hessian_times(self._at.u, u)
            if self._damping:
                of_cost += self._damping * controls.times_metric(u)
            product = self._backward(of_cost, changes) * free
            length = left / controls.dot(direction, product)
            total += length * u
            residual -= length * product
            descent = controls.times_metric(residual, -1)
            before, left = left, controls.dot(residual, descent)
            if left <= enough:
                break
            direction = descent + left / before * direction
        self._team.sweeps += math.ceil(self._further_sweeps)
        self._further_sweeps = 0.0
        return total
