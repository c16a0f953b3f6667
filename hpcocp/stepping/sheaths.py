"""The sheaths of a model's heaters, as functions of a level."""

from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.heaters.sheath import Sheath
from hpcocp.physics.model import Model
from hpcocp.stepping.wrappers.pid import STATES


def sheath_of(model: Model, heater: Heater, fit: bool = True) -> Sheath:
    """Without the `fit` it is the wall of the bore. A level holds the power of a heater that a controller drives."""
    driven = [controller.drives for controller in model.setting.tables.controller]
    name = heater.control.name
    return Sheath(
        model.setting, heater, fit, len(STATES) * (driven.index(name) - len(driven)) if name in driven else None
    )
