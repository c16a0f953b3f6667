"""The flow in a pipe, in the words of the console and the report."""

from collections.abc import Mapping

from hpcocp.physics.pipes.film import LAMINAR, TURBULENT
from hpcocp.units import dimensions as d
from hpcocp.units.display import Display


def flow_in_words(pipe: Mapping[str, float], display: Display) -> str:
    """Gives what follows the outlet of a pipe with a fluid. The correlations are good for three digits at most."""
    if "reynolds" not in pipe:
        return ""

    def told(name: str, dimension: d.Dimension) -> str:
        unit = display.unit(dimension)
        return unit.after(f"{float(unit.number(pipe[name], '.3g')):g}")

    reynolds = pipe["reynolds"]
    regime = "laminar" if reynolds <= LAMINAR else "turbulent" if reynolds >= TURBULENT else "in transition"
    film = f"transfer {told('transfer', d.TRANSFER)}; Reynolds number {told('reynolds', d.NUMBER)}, {regime}"
    return f"; {film}; pressure drop {told('pressure_drop', d.PRESSURE)}"
