"""The table that ends the place command."""

from collections.abc import Iterator
from typing import Any

from hpcocp.case.readout import Readout
from hpcocp.cli.overview import aligned
from hpcocp.errors import counted, listing


def _parameters(found: dict[str, Any], units: Readout) -> Iterator[list[str]]:
    yield ["parameter", "known now", "sigma to expect", "most correlated with"][: 3 + (len(found["sigma"]) > 1)]
    for name, sigma in found["sigma"].items():
        unit, prior = units.parameter(name), found["prior"][name]
        if "range" in prior:
            known = unit.span(prior["range"][0], prior["range"][1], ".4g")
        else:
            known = f"{unit.text(prior['centre'], '.4g')}, sigma {unit.difference.text(prior['sigma'], '.3g')}"
        row = [name, known, "not determined" if sigma is None else unit.difference.text(sigma, ".3g")]
        others = {other: value for other, value in found["correlations"][name].items() if other != name and value}
        closest = sorted(others, key=lambda other: -abs(others[other]))[:1]
        yield row + [f"{other} ({others[other]:+.3f})" for other in closest]


def placement_table(found: dict[str, Any], units: Readout, time_unit: str) -> str:
    """The probes have the case's own unit and many digits, so that each stays on its side of a surface."""
    apart = f", at least {units.length.text(found['apart'])} apart" * (len(found["points"]) > 1 and found["apart"] > 0)
    how_often = f", one every {found['every']:g} {time_unit}" if found["every"] else ""
    noise = units.state.difference.text(found["noise"])
    plan = [
        ["sensors", f"{len(found['points'])}{apart}"],
        ["each takes", f"{counted(found['readings'], 'reading')} with a sigma of {noise}{how_often}"],
    ]
    if found["not_counted"]:
        plan.append(["not counted", f"the case's own probes: {listing(found['not_counted'])}"])
    lines = "[output.probes]"
    for name, point in zip(found["names"], found["points"], strict=True):
        lines += f"\n{name} = [{', '.join(f'{x:.12g}' for x in point)}]"
        lines += f"  # {units.length.point(point, '.4g')}" * (units.length.factor != 1)
    return f"\n{aligned(plan)}\n\n{aligned(_parameters(found, units))}\n\n{lines}"
