"""A limit on a region follows the heaters that move across its border, and none of them crosses the surface."""

import numpy as np
import pytest
from derivatives import check_derivatives
from pytest import approx
from test_cartridges import in_slab, on_wall, placed, slab


def moved(start, end, limit=3):
    """The most power under a limit on x > 0.5, of a heater whose bounds take it from its `start` to the `end`."""
    case = placed(slab(8, 8, path=[["a", 0.43]], price=-1, cost=1e-3, upper=100), a=start)
    case["mesh"] |= {"regions": {"right": "x > 0.5"}, "degree": 2}
    case["control"][-1] |= {"lower": end - 1e-6, "upper": end + 1e-6}
    return case | {"constraint": [{"type": "maximum", "on": "right", "limit": limit}]}


@pytest.mark.parametrize("start, end", [(0.2, 0.7), (0.2, 0.5), (0.8, 0.493)])
def test_a_heater_that_comes_to_touch_the_region(run, start, end):
    """Its wall is the hottest there, by the closed form of a line source."""
    summary = run.solve(moved(start, end)).summary
    assert summary["controls"]["h"]["value"] == approx(3 / on_wall((end, 0.43)), rel=0.015)


def test_a_heater_that_leaves_the_region(run):
    """The border is the hottest then, by the same closed form."""
    summary = run.solve(moved(0.8, 0.2)).summary
    hottest = max(in_slab((0.2, 0.43), 0.5, y) for y in np.linspace(0.3, 0.7, 41))
    assert summary["controls"]["h"]["value"] == approx(3 / hottest, rel=0.01)


@pytest.mark.parametrize("a", [0.46, 0.37])
def test_derivatives_at_the_border(run, a):
    """The axis is outside the region. First the wall is partly in it, and then it is less than a radius away."""
    path = [["a", 0.3, 0.2], ["a - b/30", "b", 0.8]]
    case = placed(slab(4, 2, 2, path=path, diameter=0.2), a=a, b=0.45)
    case["mesh"]["regions"] = {"right": "x > 0.5"}
    case |= {"objective": [{"target": 0}], "constraint": [{"type": "maximum", "on": "right", "limit": 0.01}]}
    check_derivatives(run, case, {})


def test_a_heater_stays_inside_for_all_uncertain_data(run):
    """It is drawn to the insulated side, and stops a radius and the range of its offset away."""
    case = placed(slab(4, 4, path=[["a + e", 0.43]], diameter=0.1, lower=0, upper=1), a=0.4)
    case["parameters"]["e"] = 0
    case |= {"objective": [{"on": "xmin", "target": 5}], "uncertain": {"e": {"range": [-0.03, 0.03]}}}
    summary = run.solve(case).summary
    assert summary["controls"]["a"]["value"] == approx(0.05 + 0.03, abs=1e-4)
    assert summary["heaters"]["h"]["touches"] == ["the surface"]
