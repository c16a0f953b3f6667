"""The steps on given grids against LSODA, and their variants against solutions of their own."""

import numpy as np
from pytest import approx

from reference.laws import Kamal
from reference.problem import Face, Layer, Material, Problem
from reference.solver import solve
from reference.variants import solve_variants

RESIN = Material(capacity=1.6e6, conductivity=0.4, latent_heat=4e7, solidus=60, liquidus=75)
LAYER = Layer(0.005, RESIN, initial=20, kinetics=Kamal(heat=6e7, speed=2e-3, onset=120, activation=6000, boost=2))
END = 900


def oven(walls):
    return Problem((LAYER,), END, right=Face(transfer=30, ambient=walls, emissivity=0.8, walls=walls))


def test_given_grids_agree_with_lsoda():
    times = np.linspace(0, END, 61)
    temperatures, degrees = solve_variants(oven(180), times[:, None], cells=20)
    exact = solve(oven(180), times)
    assert temperatures[:, 0, 0] == approx(exact.temperature(0), abs=0.2)
    assert degrees[:, 0, 0] == approx(exact.at(exact.degrees, 0), abs=1e-3)


def test_variants_give_the_derivatives_by_a_datum_and_by_the_time():
    """Central differences of whole solutions."""
    times = np.linspace(0, END, 13)[:, None]
    alone = lambda walls, stretch: solve_variants(oven(walls), stretch * times, cells=5)[0][:, 0]
    together, _ = solve_variants(oven(np.array([180, 180 + 1e-4, 180])), times * [1, 1, 1 + 1e-6], cells=5)
    by_walls = (alone(180.01, 1) - alone(179.99, 1)) / 0.02
    by_stretch = (alone(180, 1.0001) - alone(180, 0.9999)) / 2e-4
    assert (together[:, 1] - together[:, 0]) / 1e-4 == approx(by_walls, rel=1e-3, abs=1e-6)
    assert (together[:, 2] - together[:, 0]) / 1e-6 == approx(by_stretch, rel=1e-3, abs=1e-2)
