"""Conduction along a sheet, F = -div_s(thickness * conductivity * grad_s T), with the gradient along its surface."""

from collections.abc import Iterator

from hpcocp.expr.pointwise import fields_in
from hpcocp.fem.assembly import Integrand
from hpcocp.fem.forms import Diffusion
from hpcocp.physics.heat.state_dependent import gradient_terms
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Term, WeakForm


def sheet_conduction(setting: Setting) -> Iterator[WeakForm | Term]:
    if setting.space.mesh.dimension == 1:  # a point has no direction along itself
        return
    for sheet in setting.sheets:
        integrand = Integrand(sheet.conductance, sheet.patch, Diffusion())
        if fields_in(integrand.formula):
            yield from gradient_terms(setting, integrand)
        else:
            yield WeakForm([integrand])
