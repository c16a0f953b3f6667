"""Integrals over T of peaks, steps and boxes, against their closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import erf

from hpcocp.expr.antiderivative import antiderivative
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import symbol
from hpcocp.expr.parser import parse
from hpcocp.expr.series import Series

TABLES = {
    "tent": Series(np.array([-1.0, 0, 1]), np.array([0.0, 1, 0]), False, "tent"),
    "stair": Series(np.array([-9.0, -1, 1]), np.array([0.0, 1, 0]), True, "stair"),
}


def gaussian(s):
    return np.sqrt(np.pi) / 2 * erf(s)


def box(s):
    return np.clip(s, -1, 1)


def tent(s):
    return box(s) - box(s) * np.abs(box(s)) / 2


# Each is a function of s = (T - m)/w, with its integral over s.
PEAKS = {
    "exp(-((T - m)/w)^2)": gaussian,
    "exp(-(T - m)*(T - m)/(w*w))": gaussian,
    "exp(-(T/w - m/w)^2)": gaussian,
    "1/cosh((m - T)/w)^2": np.tanh,
    "1 - tanh((T - m)/w)^2": np.tanh,
    "w^2/(w^2 + (T - m)^2)": np.arctan,
    "exp(-abs(T - m)/w)": lambda s: np.sign(s) * (1 - np.exp(-np.abs(s))),
    "where(m - w < T < m + w, 1, 0)": box,
    "where(abs(T - m) < w, 1, 0)": box,
    "(T - m)^2 < w^2": box,
    "(T < m + w) - (T < m - w)": box,
    "where(T < m - w, 0, where(T >= m - w, T <= m + w, 7))": box,
    "max(0, 1 - abs(T - m)/w)": tent,
    "tent": tent,
    "stair": box,
}


def parsed(text):
    return parse(text, lambda name: TABLES[name].formula(parse("(T - m)/w")) if name in TABLES else symbol(name))


@pytest.mark.parametrize("text", PEAKS)
@pytest.mark.parametrize(
    ("middle", "width"),
    [(58.0, 2.0), (931.7, 1e-3), (np.linspace(-30, 276, 9), np.geomspace(0.01, 30, 9))],
    ids=["wide", "narrow", "by node"],
)
def test_a_peak_counts_in_full_and_has_exact_derivatives(text, middle, width):
    """The closed form's derivatives are central differences."""
    at = {"T": middle + width * np.array([-1e3, -3, -0.7, -0.2, 0.1, 0.6, 1.3, 4, 1e3]), "m": middle, "w": width}
    integral = antiderivative(parsed(text), "T", 20.0)

    def exact(T, m, w):
        return w * (PEAKS[text]((T - m) / w) - PEAKS[text]((20 - m) / w))

    assert integral.evaluate(at) / width == approx(exact(**at) / width, abs=1e-8)
    for name in at:
        above, below = (exact(**at | {name: at[name] + sign * 1e-4 * width}) for sign in (1, -1))
        assert derivative(integral, name).evaluate(at) == approx((above - below) / (2e-4 * width), abs=1e-5)


def test_a_jump_that_moves_along_a_curve():
    """T^2 < p ends at the root of p, so the integral of T is p/2 beyond it."""
    integral = antiderivative(parse("where(T^2 < p, T, 0)"), "T", 0.0)
    at = {"T": np.array([1.0, 50]), "p": 7.0}
    assert integral.evaluate(at) == approx([0.5, 3.5])
    assert derivative(integral, "p").evaluate(at) == approx([0, 0.5])


def test_a_root_is_integrated_up_to_the_end_of_its_domain():
    integral = antiderivative(parse("sqrt(p - T)"), "T", 0.0)
    assert integral.evaluate({"T": np.array([-7, 9 - 1e-9, 10]), "p": 9.0}) == approx(
        [18 - 128 / 3, 18, np.nan], nan_ok=True
    )


def test_values_do_not_depend_on_what_was_asked_before():
    """A consistency check: ranks and resumed runs ask in other orders."""
    fresh, used = (antiderivative(parse("exp(sin(T/p))"), "T", 3.0) for _ in range(2))
    used.evaluate({"T": np.array([-900.0, 4000]), "p": 9.0})
    at = {"T": np.linspace(0, 50, 7), "p": 9.0}
    assert fresh.evaluate(at).tolist() == used.evaluate(at).tolist()
