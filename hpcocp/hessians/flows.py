"""The curvature in the schedule of a pipe's flow, of which Gauss-Newton's Hessian has nothing.

The pump's power grows faster than the flow q, and the heat that the water takes grows slower. Those two decide how the
water is spread over time. Most of their curvature lies within each step, and is that of its Hamiltonian

    H(q) = the step's part of the integral objectives + adjoint . (what is left of its equation),

at fixed states. Second differences give it for all steps at once, without a sweep.
"""

import copy

import numpy as np
from scipy import sparse

from hpcocp.control.block import ControlBlock
from hpcocp.control.gathered import Gathered
from hpcocp.expr.arrays import Array
from hpcocp.functional.reduced import Iterate, ReducedFunctional
from hpcocp.functional.structure import structure_of
from hpcocp.hessians.linearisation import Linearisation
from hpcocp.qp.condensed import CondensedHessian


def scheduled_flows(reduced: ReducedFunctional) -> list[ControlBlock]:
    """Gives the controls that set a flow and vary in time, if their curvature can be taken."""
    if not reduced.structure or reduced.controls.moving or not reduced.structure.tangent_equation.state_alone:
        return []
    names = reduced.structure.tangent_equation.flows
    return [block for block in reduced.controls.blocks if block.name in names and block.shape[0] > 1]


def _by_step(reduced: ReducedFunctional, at: Iterate, name: str, share: float = 0.03, least: float = 0.1) -> Array:
    """Gives H'' of each step, or 0 where it is concave. The differences span a `share` of the flow.

    No flow counts as less than the `least` share of the greatest, and the differences lead upwards, as a flow may be 0.
    """
    assert at.adjoints
    structure = structure_of(reduced)
    tangents = structure.tangents(at.state)
    flows = tangents.inputs[name]
    steps = range(structure.tangent_equation.steps)
    curvatures = np.zeros(len(flows))
    if not flows.any():
        return curvatures
    widths = share * np.maximum(np.abs(flows), least * np.abs(flows).max())
    for shift, factor in enumerate((1, -2, 1)):
        inputs = {**tangents.inputs, name: flows + shift * widths}
        integrals = [integral.bind(inputs) for integral in structure.integrals]
        for m, defect in zip(steps, tangents.defects(inputs), strict=True):
            levels = tangents.levels.pair(m)
            curvatures[m] += factor * (at.adjoints.read(m) @ defect + sum(i.value(m, levels) for i in integrals))
    return np.asarray(np.fmax(reduced.team.sum(curvatures), 0) / widths[:, 0] ** 2)


def with_flows(model: Linearisation, reduced: ReducedFunctional, gathered: Gathered, at: Iterate) -> Linearisation:
    """Gives the model with that curvature."""
    if not (at.adjoints and at.adjoints.on_disk):
        at = reduced.differentiate(at.state, at.multipliers, at.control_multipliers)
    added = sparse.csr_array((gathered.size,) * 2)
    for block in scheduled_flows(reduced):
        places = gathered.places(block).ravel()
        to_steps = sparse.eye_array(gathered.size, format="csr")[places]
        if block.timing.has_knots:
            changes = (reduced.controls.input_changes(at.u, gathered.scatter(unit)) for unit in to_steps.toarray())
            to_steps = sparse.csr_array(np.hstack([change[block.name] for change in changes])) @ to_steps
        added += to_steps.T @ sparse.diags_array(_by_step(reduced, at, block.name)) @ to_steps
    legs = []
    for leg in model.hessian.legs:
        own = added[leg.places][:, leg.places].toarray()
        legs.append(leg._replace(hessian=leg.hessian + np.pad(own, (len(leg.hessian) - len(own), 0))))
    model = copy.copy(model)
    model.hessian = CondensedHessian(legs)
    return model
