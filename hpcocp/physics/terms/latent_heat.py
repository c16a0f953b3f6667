"""The heat of melting, E = latent_heat * liquid. It is lumped, so that a front does not make its neighbours ripple."""

from collections.abc import Iterator

from hpcocp.fem.assembly import Integrand
from hpcocp.fem.forms import Lumped
from hpcocp.physics.setting import Setting
from hpcocp.physics.state_dependent import flux_terms
from hpcocp.physics.term import STORED, Term


def latent_heat(setting: Setting) -> Iterator[Term]:
    if setting.tables.time is None:
        return
    for (heat, liquid), patch in setting.materials.melting or ():
        stored = (heat * liquid * setting.per_unit).labelled(heat.key)
        yield from flux_terms(setting, Integrand(stored, patch, Lumped(), subdivided=True), STORED)
