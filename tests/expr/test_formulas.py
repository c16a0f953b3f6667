"""Formulas, against Python's own arithmetic and by Taylor tests."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from hpcocp import InputError
from hpcocp.expr.calculus import derivative, is_affine
from hpcocp.expr.formula import ZERO, symbol
from hpcocp.expr.intervals import bounds
from hpcocp.expr.parser import parse
from hpcocp.expr.separate import separate

POINT = {"x": 0.7, "y": -0.4, "t": 1.3}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("asin(1) + acos(-1) + atan(1) + atan2(-0, -1)", 2.75 * math.pi),
        ("erf(0.5) + 2 * erfc(1)", math.erf(0.5) + 2 * math.erfc(1)),
        ("floor(-0.5) + 10 * floor(0.3 / 0.1)", 29),
        ("mod(-1, 5) + mod(0.3, 0.1) + 10 * mod(7, -3)", -16),
        ("2**-1", 0.5),
        ("pi^-4", math.pi**-4),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("2 * -3 + +1", -5),
        ("1e3 + .5 + 5.", 1005.5),
        ("(1 < 2) + (2 <= 2) + (1 > 2) + (1 == 1) + (1 != 1)", 3),
        ("0 < x < 0.5", 0),
        ("min(3, 1, 2) + max(4, 5) + clip(7, 0, 6)", 12),
        ("where(y > 0, log(y), 5)", 5),
    ],
)
def test_value(text, value):
    assert parse(text).evaluate(POINT) == approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cos(t", "it ends"),
        ("2 x", "Write * to multiply"),
        ("1,5", "decimals"),
        ("cosine(1)", '"cos"'),
        ("sin", "is a function"),
        ("clip(1, 2)", "takes 3"),
        ("x > 0 and y > 0", "Multiply conditions"),
        ("__import__('os')", "no function"),
        ("", "it ends"),
        ("(" * 500 + "1" + ")" * 500, "nested"),
        ("-" * 500 + "1", "nested"),
        ("x/" * 500 + "1", "nested"),
        ("1+" * 20000 + "1", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_mistake(text, words):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert words in str(caught.value)


def test_long_sums_are_not_deep():
    series = " + ".join(f"sin({k}*x)/{k}" for k in range(1, 600))
    assert parse(series).evaluate(POINT) == approx(sum(math.sin(k * 0.7) / k for k in range(1, 600)))


def combine(parts):
    """Text that Python reads as we do, with no more brackets than chance gives."""
    return st.one_of(
        st.tuples(parts, st.sampled_from("+-*/"), parts).map(" ".join),
        st.tuples(parts, st.sampled_from(["2", "3", "-1"])).map(lambda pair: "({}) ** {}".format(*pair)),
        parts.map("-{}".format),
        parts.map("({})".format),
        st.tuples(st.sampled_from(["sin", "cos", "tanh", "exp"]), parts).map(lambda pair: "{}({})".format(*pair)),
        st.tuples(st.sampled_from(["min", "max"]), parts, parts).map(lambda triple: "{}({}, {})".format(*triple)),
        st.tuples(parts, parts, parts).map(lambda triple: "where({} < 0.123, {}, {})".format(*triple)),
    )


FORMULAS = st.recursive(st.sampled_from(["x", "y", "t", "2.0", "0.5", "3e0"]), combine, max_leaves=10)


def by_python(text, point=POINT):
    """None where the value is too large or undefined to compare."""
    names = vars(math) | {"min": min, "max": max, "where": lambda test, yes, no: yes if test else no}
    try:
        value = eval(text, names | point)
    except (ArithmeticError, ValueError):
        return None
    return value if abs(value) < 1e6 else None


@settings(max_examples=400)
@given(FORMULAS)
def test_agrees_with_python_and_splits_without_change(text):
    if (expected := by_python(text)) is not None:
        formula = parse(text.replace("**", "^"))
        assert formula.evaluate(POINT) == approx(expected, rel=1e-9, abs=1e-9)
        terms, rest = separate(formula)
        assert not any(f.space_symbols or g.changing_symbols for f, g in terms)
        total = sum(f.evaluate(POINT) * g.evaluate(POINT) for f, g in terms) + rest.evaluate(POINT)
        assert total == approx(expected, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "sin(x) * cos(2*x) + tan(x)",
        "exp(-x^2) / sqrt(1 + x) - log(x)",
        "sinh(x) * cosh(x) + tanh(3*x) + abs(y*x)",
        "x^x + 2^x + t^y",
        "min(x, 1, 2*x) + max(x^2, 0.1) + clip(3*x, 0, 9) + clip(5, 0, x)",
        "where(x > 0.5, x^3, -x) * (t > 1)",
        "asin(x) + 2 * acos(x^2) + atan(3*x) + atan2(x, y) * atan2(y, -x)",
        "erf(x) - 3 * erfc(2*x) + floor(9*x) * x + mod(5*x^2, 1) * mod(t, x/3)",
    ],
)
def test_derivative_leaves_a_second_order_remainder(text):
    formula, h = parse(text), np.array([1e-3, 5e-4])
    slope = derivative(formula, "x").evaluate(POINT)
    remainders = formula.evaluate(POINT | {"x": 0.7 + h}) - formula.evaluate(POINT) - h * slope
    assert np.log2(remainders[0] / remainders[1]) == approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("text", "count"),
    [("10*t * x*(1 - x) * (1 + y*cos(t))", 2), ("where(t < 72, x, 15) / (1 + y)", 2), ("(t*x)^2 + t^2", 1)],
)
def test_common_data_split_completely(text, count):
    terms, rest = separate(parse(text))
    assert rest == ZERO and len(terms) == count


@pytest.mark.parametrize(
    ("text", "affine"),
    [
        ("3 + x*a - b*sin(t)/2", True),
        ("where(t < 1, a, 2*b + x^2)", True),
        ("a*b", False),
        ("1/a", False),
        ("a + (a > 1)", False),
        ("where(a, 1, b)", False),
        ("max(a, 0)", False),
    ],
)
def test_what_is_affine_in_a_and_b(text, affine):
    assert is_affine(parse(text, symbol), ["a", "b"]) == affine


@pytest.mark.parametrize(
    "text",
    [
        "x^2 - 3*x*y + y^3 - x^-2",
        "sin(3*x) * cos(y) + tan(x/3)",
        "exp(-x^2) / (1 + abs(y)) + cosh(x) - sinh(y) * tanh(x)",
        "where(x < y, sqrt(abs(x)), log(1 + y^2)) + (x >= 0.2) + (x != y) + abs(x)^y",
        "clip(x, -0.5, y) + min(x, y) * max(x, 0.1)",
        "asin(x / 2) - acos(y / 2) + atan(x * y) + erf(x) * erfc(y)",
        "atan2(y, x)",
        "mod(3*x, y) + floor(x)",
    ],
)
def test_intervals_hold_every_value_and_shrink_to_it(text):
    """Against the formula's own values."""
    formula, random = parse(text), np.random.default_rng(0)
    point = dict(zip("xy", random.uniform(-2, 2, (2, 2000)), strict=True))
    values = formula.evaluate(point)
    low, high = bounds(formula, {name: (v - random.random(2000), v + random.random(2000)) for name, v in point.items()})
    assert ((low <= values) & (values <= high)).all()
    assert np.array(bounds(formula, {name: (v, v) for name, v in point.items()})) == approx(np.array([values] * 2))
