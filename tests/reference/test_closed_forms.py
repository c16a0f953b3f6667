"""The independent solver against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erf, erfc, erfcx, j1, jn_zeros

from reference.laws import HOUR, KELVIN, Concrete, Cure, Peak, Table
from reference.problem import Contact, Elasticity, Face, Gap, Layer, Loop, Material, Problem, Shape
from reference.signals import Bell, Between, Duty, Product, Pulse, Series
from reference.solver import solve, solve_plainly
from reference.stress import stress

STEEL = Material(capacity=4e6, conductivity=40, expansion=1e-5)
DIFFUSIVITY = 1e-5
PLATE = Layer(0.1, STEEL, initial=20)
FOIL = Layer(1e-3, Material(capacity=1e6, conductivity=1e3), initial=20)  # 1000 J/m^2 K, of one temperature
SIGMA = 5.670374419e-8
LONG = 1e7  # s, by when all is stationary


def at_end(problem, x, **options):
    return solve(problem, [problem.end], **options).temperature(x)[-1]


@pytest.mark.parametrize("shape", Shape)
def test_centre_of_a_quenched_body_follows_its_fourier_series(shape):
    n = np.arange(20)
    roots, weights = {
        Shape.SLAB: ((n + 0.5) * np.pi, 2 * (-1) ** n / ((n + 0.5) * np.pi)),
        Shape.CYLINDER: (jn_zeros(0, 20), 2 / (jn_zeros(0, 20) * j1(jn_zeros(0, 20)))),
        Shape.SPHERE: ((n + 1) * np.pi, 2 * (-1) ** n),
    }[shape]
    problem = Problem((PLATE,), end=150, right=Face(temperature=120), shape=shape)
    assert at_end(problem, 0) == approx(120 - 100 * weights @ np.exp(-0.15 * roots**2), abs=0.03)


def test_face_of_a_half_space_under_a_film():
    problem = Problem((PLATE,), end=50, left=Face(transfer=2000, ambient=120))
    assert at_end(problem, 0) == approx(120 - 100 * erfcx(2000 / 40 * np.sqrt(DIFFUSIVITY * 50)), abs=0.03)


def test_two_half_spaces_meet_at_the_mean_by_effusivity():
    hot = Layer(0.1, Material(capacity=1e6, conductivity=10), initial=120)
    assert at_end(Problem((PLATE, hot), end=50), 0.1) == approx((4 * 20 + 120) / 5, abs=0.05)


def test_neumanns_melting_front():
    stefan = 4e6 * 100 / 8e8
    root = brentq(lambda z: z * np.exp(z**2) * erf(z) - stefan / np.sqrt(np.pi), 0.01, 2)
    wax = replace(STEEL, latent_heat=8e8, solidus=20, liquidus=20)
    problem = Problem((replace(PLATE, material=wax),), end=500, left=Face(temperature=120))
    assert at_end(problem, 0.03) == approx(120 - 100 * erf(0.03 / np.sqrt(4 * DIFFUSIVITY * 500)) / erf(root), abs=0.3)


@pytest.mark.parametrize(
    ("shape", "seconds"),
    [
        (Pulse(33, 34), 1),
        (Duty(period=10, share=0.3), 30),
        (Bell(40, 0.5), 0.5 * np.sqrt(np.pi)),
        (Series((0, 10, 30), (0, 1, 0)), 15),
        (Series((0, 10, 30), (0, 1, 0), hold=True), 20),
        (Product(Pulse(0, 50), Duty(period=10, share=0.3)), 15),
    ],
)
def test_a_source_keeps_its_energy_on_any_steps(shape, seconds):
    problem = Problem((replace(PLATE, source=Between(0, 4e6, shape)),), end=100)
    assert at_end(problem, 0.05, cells=8) == approx(20 + seconds, abs=0.01)
    assert solve_plainly(problem, [0, 50, 100], 0.02).temperature(0.05)[-1] == approx(20 + seconds, abs=0.01)


def test_a_narrow_peak_of_capacity_takes_its_heat():
    material = Material(Peak(base=2e6, height=50, centre=60, width=0.5), conductivity=1)
    problem = Problem((Layer(0.1, material, initial=20, source=3e6),), end=100)
    assert at_end(problem, 0) == approx(20 + 150 - 50 * 0.5 * np.sqrt(np.pi), abs=0.01)


def test_a_foil_radiates_into_space():
    problem = Problem((replace(FOIL, initial=1000 - KELVIN),), end=60, left=Face(emissivity=0.8, walls=-KELVIN))
    assert at_end(problem, 0) + KELVIN == approx((1e-9 + 3 * 0.8 * SIGMA * 60 / 1000) ** (-1 / 3), abs=0.05)


def test_resistances_add_up_through_a_contact_and_a_conductivity_in_t():
    lining = Layer(0.1, Material(1e6, Table((0, 1000), (1, 3))), initial=20)
    faces = {"left": Face(flux=4000), "right": Face(transfer=100, ambient=20)}
    problem = Problem((lining, replace(PLATE, joint=Contact(200))), LONG, **faces)
    joint = 20 + 4000 * (1 / 100 + 0.1 / 40 + 1 / 200)
    kirchhoff = joint + 1e-3 * joint**2 + 4000 * 0.1
    assert at_end(problem, 0) == approx((np.sqrt(1 + 4e-3 * kirchhoff) - 1) / 2e-3, abs=0.02)


def test_two_grey_plates_exchange_across_a_gap():
    layers = (FOIL, replace(FOIL, joint=Gap(1e-3, (0.8, 0.5))))
    problem = Problem(layers, LONG, left=Face(flux=1e4), right=Face(temperature=20))
    fourth_power = (20 + KELVIN) ** 4 + 1e4 * (1 / 0.8 + 1 / 0.5 - 1) / SIGMA
    assert at_end(problem, 0) + KELVIN == approx(fourth_power**0.25, abs=0.05)


def test_a_layer_arrives_with_its_latent_heat():
    melt = Layer(0.1, replace(STEEL, latent_heat=4e8, solidus=500, liquidus=520), initial=600, arrives=100)
    solution = solve(Problem((PLATE, melt), LONG), [100, LONG], cells=20)
    assert solution.temperature(0.2) == approx([np.nan, (20 + 600 + 100) / 2], abs=0.01, nan_ok=True)


def test_a_flow_carries_a_front_as_ogata_and_banks_found():
    problem = Problem((replace(PLATE, thickness=1),), end=500, left=Face(temperature=120), velocity=1e-3)
    spread = np.sqrt(4 * DIFFUSIVITY * 500)
    front = (erfc(-0.05 / spread) + np.exp(1e-3 * 0.45 / DIFFUSIVITY) * erfc(0.95 / spread)) / 2
    assert at_end(problem, 0.45, cells=240) == approx(20 + 100 * front, abs=0.2)


def test_a_flow_carries_a_cure():
    resin = replace(PLATE, kinetics=Cure(heat=0, speed=0.01, onset=20, width=50))
    solution = solve(Problem((resin,), end=400, left=Face(temperature=20), velocity=1e-3), [400])
    assert solution.at(solution.degrees, 0.1) == approx(1 - np.exp(-1), abs=2e-3)


def test_insulated_concrete_takes_the_time_that_its_maturity_asks():
    mix = Concrete(heat=1.6e8, tau=12, beta=1)
    hours, _ = quad(lambda maturity: 30 / (30 + 40 * np.exp(-12 / maturity)), 0, 48)
    problem = Problem((replace(PLATE, kinetics=mix),), end=hours * HOUR)
    assert at_end(problem, 0, cells=8) == approx(20 + 40 * np.exp(-12 / 48), abs=0.02)


def test_a_continuous_loop_is_a_damped_oscillator():
    """With capacity 1000, gain 200 and integral time 20, the error is 50 (1 - t/10) exp(-t/10)."""
    loop = Loop(probe=0, setpoint=70, gain=200, lower=-1e6, upper=1e6, integral_time=20, layer=0)
    problem = Problem((replace(FOIL, material=Material(1000, 1e3)),), end=20, loop=loop)
    assert at_end(problem, 0, cells=8) == approx(70 + 50 * np.exp(-2), abs=0.02)


def test_a_sampled_loop_is_a_geometric_series_after_it_leaves_its_bound():
    """Two samples give 10 K each at the bound, and each of three more closes 30 % of the error."""
    loop = Loop(probe=0, setpoint=70, gain=300, lower=0, upper=1e4, period=1)
    assert at_end(Problem((FOIL,), end=5, loop=loop), 0, cells=8) == approx(70 - 30 * 0.7**3, abs=0.02)


@pytest.mark.parametrize(("shape", "mean_rise"), [(Shape.SLAB, 2 / 3 * 125), (Shape.CYLINDER, 62.5 / 2)])
def test_a_parabolic_profile_stretches_the_cold_face(shape, mean_rise):
    """The surface of a free plate or a long rod has the stress E expansion (mean - T) / (1 - poisson)."""
    left = Face(temperature=20) if shape is Shape.SLAB else Face()
    heated = replace(PLATE, thickness=0.2 if shape is Shape.SLAB else 0.1, source=1e6)
    elasticity = Elasticity(young=2e11, poisson=0.3, reference=20, free=True)
    solution = solve(Problem((heated,), LONG, left, Face(temperature=20), shape, elasticity=elasticity), [LONG])
    assert stress(solution)[0][-1, -1] == approx(2e6 / 0.7 * mean_rise, rel=2e-3)
