"""A sheath's temperature converges under physics that its well index does not know, and its error covers that."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.special import ellipkm1, i0, i0e, k0

RADIUS = 0.001


def heated(mesh, equation, boundary, path, diameter=2 * RADIUS):
    heater = {"name": "h", "type": "source", "varies": "none", "path": path, "diameter": diameter, "start": 200}
    limit = {"type": "maximum", "of": "h.sheath", "limit": 1e5}
    return {"mesh": mesh, "equation": equation, "boundary": [boundary], "control": [heater], "constraint": [limit]}


def in_held_box(half_widths, **equation):
    box = {"box": [[-half for half in half_widths], half_widths]}
    return heated(box, equation, {"on": "boundary", "type": "dirichlet", "value": 0}, [[0.0007, 0.0004]])


def in_square(half_width, radius):
    """Kirchhoff's potential of 200 W/m in the middle of a held square, whose conformal radius is 1.0787 half widths."""
    return 100 / np.pi * np.log(1.078705 * half_width / radius)


def suddenly():
    """The ring source of Carslaw and Jaeger, at a Fourier number of 0.8."""
    case = in_held_box([0.008, 0.008], conductivity=1, capacity=1e6) | {"time": {"end": 0.8, "steps": 8}}
    return case, 100 / np.pi * quad(lambda root: i0e(0.5 / root**2) / root, 0, np.sqrt(0.8))[0]


def under_a_cover(admittance, depth, **tables):
    """A plate of conductivity 1, 0.1 wide and 0.05 thick, loses admittance(m) per kelvin of cos(m x) at its top.

    The value is the series of its Green's function, with the logarithm summed in closed form.
    """
    x, y, m = 0.037, 0.05 - depth, np.arange(1, 5000) * np.pi / 0.1
    top, bottom = (m - admittance(m)) / (m + admittance(m)) * np.exp(-2 * m * depth), np.exp(-2 * m * y)
    images = 10 * np.cos(m * x) ** 2 / m @ ((1 + top) * (1 + bottom) / (1 - top * bottom) - 1)
    direct = -np.log(20 * np.pi * RADIUS * np.sin(10 * np.pi * x)) / (2 * np.pi)
    film = {"on": "ymax", "type": "robin", "transfer": 500, "ambient": 0}
    case = heated({"box": [[0, 0], [0.1, 0.05]]}, {"conductivity": 1}, film, [[x, y]]) | tables
    return case, 200 * (images + direct + 10 * (depth + 1 / admittance(1e-9)))


def of_layer(m):
    """Of 10 mm with the conductivity 200, under the film."""
    return 200 * m * (500 + 200 * m * np.tanh(0.01 * m)) / (200 * m + 500 * np.tanh(0.01 * m))


LAYERED = {
    "mesh": {"box": [[0, 0], [0.1, 0.06]], "regions": {"top": "y > 0.05"}},
    "equation": {"conductivity": {"domain": 1, "top": 200}},
}
SHEET = [{"on": "ymax", "thickness": 1e-4, "conductivity": 200}]
CASES = {
    "sudden": suddenly(),
    # A ring in a flow has K0 I0^3 of its Peclet number, to within the fourth power of that.
    "flow": (
        in_held_box([0.2, 0.2], conductivity=2, capacity=4e6, velocity=[5e-5, 0]),
        50 / np.pi * k0(0.05) * i0(0.05) ** 3,
    ),
    "reaction": (in_held_box([0.05, 0.05], conductivity=0.5, reaction=2e4), 200 / np.pi * k0(0.2) * i0(0.2)),
    # Stretched into a square, the wall is an ellipse, which acts as a circle of its mean semi-axis.
    "anisotropy": (in_held_box([0.25, 0.05], conductivity=[[25, 0], [0, 1]]), in_square(0.05, 0.6 * RADIUS) / 5),
    "k(T)": (
        in_held_box([0.2, 0.2], conductivity="0.1 + T / 2000"),
        200 * (np.sqrt(1 + in_square(0.2, RADIUS) / 10) - 1),
    ),
    "film": under_a_cover(lambda m: 500, 0.003),
    "material": under_a_cover(of_layer, 0.002, **LAYERED),
    "sheet": under_a_cover(lambda m: 500 + 0.02 * m**2, 0.002, sheet=SHEET),
}


def missed(summary, exact):
    """Gives the true error of the sheath, and the least of those that are stated for it."""
    accuracy = summary["accuracy"]
    stated = summary["constraints"][0]["error"], accuracy["heaters"]["h"]["sheath"], accuracy["state"]["max"]
    return abs(summary["heaters"]["h"]["sheath"] - exact), min(stated)


@pytest.mark.parametrize("name", CASES)
def test_an_open_mesh_finds_the_sheath(run, name):
    case, exact = CASES[name]
    error, stated = missed(run.simulate(case, {"accuracy.T": "0.5 %"}).summary, exact)
    assert error <= stated <= 0.0055 * exact


@pytest.mark.parametrize("name", CASES)
def test_the_error_on_a_coarse_mesh_covers_the_true_one(run, name):
    case, exact = CASES[name]
    summary = run.simulate(case, {"mesh.cells": [10, 6 if name == "material" else 5], "output.accuracy": True}).summary
    error, stated = missed(summary, exact)
    assert error <= stated


def test_a_short_cartridge_is_hottest_in_its_middle(run):
    """A ring's mean of a ring's field is an elliptic integral. The images in a held cube sum to Madelung's constant."""
    path = [[-0.006, 0, 0], [0.006, 0, 0]]
    case = in_held_box([0.05] * 3, conductivity=15)
    case["control"][0] |= {"path": path, "diameter": 0.006}
    of_rings = quad(lambda z: 2 / np.pi * ellipkm1(z**2 / (z**2 + 0.006**2)) / np.hypot(z, 0.006), 0, 0.006)[0] / 0.006
    exact = 200 / (4 * np.pi * 15) * (of_rings - 1.747565 / 0.1)
    summary = run.simulate(case, {"mesh.cells": [5, 5, 5], "mesh.degree": 2, "output.accuracy": False}).summary
    assert summary["heaters"]["h"]["sheath"] == approx(exact, rel=5e-3)


@pytest.mark.parametrize("mesh", [{}, {"cells": [6, 3]}])
def test_the_face_that_a_heater_touches_is_the_hottest_place(run, mesh):
    """With its image the heater is in the middle of a square. The face is a radius from both."""
    held = {"on": ["xmin", "xmax", "ymin"], "type": "dirichlet", "value": 0}
    case = heated({"box": [[-0.05, -0.05], [0.05, 0]]} | mesh, {"conductivity": 1}, held, [[0.0003, -1.05 * RADIUS]])
    summary = run.simulate(case, {"output.accuracy": True}).summary
    exact = 2 * in_square(0.05, 1.05 * RADIUS)
    assert (
        abs(summary["state"]["max"] - exact) <= summary["accuracy"]["state"]["max"] <= (0.2 if mesh else 0.006) * exact
    )
