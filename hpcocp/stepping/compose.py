"""Puts together the recurrence that a model needs."""

from hpcocp.physics.term import Inputs
from hpcocp.stepping.meters import meters_of
from hpcocp.stepping.recurrence import Recurrence
from hpcocp.stepping.stages import AffineRule, NonlinearRule, StageRule
from hpcocp.stepping.stepper import Stepper
from hpcocp.stepping.steps import SchemeSteps
from hpcocp.stepping.wrappers.activation import Joined, Phased
from hpcocp.stepping.wrappers.closed_loop import ClosedLoop, ControlledRule
from hpcocp.stepping.wrappers.metered import Metered
from hpcocp.stepping.wrappers.sensors import Lagging
from hpcocp.stepping.wrappers.stressed import Stressed


def recurrence_of(stepper: Stepper, u: Inputs) -> Recurrence:
    """Wraps the scheme's steps in each feature. Controllers act in each stage, so they wrap its rule too."""
    rule = NonlinearRule(stepper) if stepper.implicit else AffineRule(stepper)
    if not stepper.loops:
        return _open_loop(stepper, u, rule)
    controlled = ControlledRule(rule, stepper, stepper.loops, u)
    inner = _open_loop(stepper, controlled.u, controlled)
    meters = meters_of(stepper.model.setting.tables)
    return Metered(inner, controlled, meters) if meters else ClosedLoop(inner, controlled)


def _open_loop(stepper: Stepper, u: Inputs, rule: StageRule) -> Recurrence:
    recurrence: Recurrence = SchemeSteps(stepper, u, rule)
    if stepper.arrivals:
        recurrence = Phased(recurrence)
    if stepper.first_arrival:
        recurrence = Joined(recurrence, stepper.first_arrival)
    if stepper.stress_history:
        recurrence = Stressed(recurrence, stepper.stress_history)
    return Lagging(recurrence) if stepper.sensors else recurrence
