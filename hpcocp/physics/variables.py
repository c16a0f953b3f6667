"""The fields with kinetics of their own: the case's variables, and the maturity of a concrete that flows."""

from typing import NamedTuple

from hpcocp.expr.formula import ZERO, Formula
from hpcocp.expr.pointwise import field
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.concrete import maturity_laws
from hpcocp.physics.setting import Setting


class Variable(NamedTuple):
    """It changes at its `rate` within its patch, and has given off heat * progress there.

    It is `carried` if its patch moves. A flow beside a patch at rest leaves the variable alone.
    """

    name: str
    rate: Formula
    initial: Formula
    heat: Formula
    progress: Formula
    patch: Patch
    carried: bool


def variables_of(setting: Setting) -> list[Variable]:
    """In the order of the setting's fields."""
    flow = setting.flow
    variables = [
        Variable(v.name, v.rate, v.initial, v.heat, field(v.name), patch, bool(flow and flow.moves(patch)))
        for v, patch in zip(setting.tables.variable, setting.variable_patches, strict=True)
    ]
    if setting.concrete_flows:
        rate, hydration = maturity_laws(setting)
        (pour,) = setting.pours
        variables.append(Variable("maturity", rate, ZERO, pour.mix.heat, hydration, pour.patch, carried=True))
    return variables
