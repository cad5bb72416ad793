import builtins
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from dgpe.errors import InputError
from dgpe.formulas.parser import parse_formula

POINTS = np.random.default_rng(0).normal(size=(20, 3))
X, Y, Z = POINTS.T
SEEDED = settings(derandomize=True, database=None, max_examples=300, deadline=None)


def values(text):
    with np.errstate(all="ignore"):
        return parse_formula(text, 3, {"depth": 2.5}, "potential")(np, POINTS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2 * x", 512 * X),
        ("x**-2", X**-2),
        ("x - y - z", X - Y - Z),
        ("x / y / 2 * z", X / Y / 2 * Z),
        ("r^2/2", (X**2 + Y**2 + Z**2) / 2),
        ("x1 + x3", X + Z),
        ("x² − π·y⁻¹", X**2 - np.pi / Y),
        ("np.sin(x) + math.pi", np.sin(X) + np.pi),
        ("depth * max(x, 0) + step(y)", 2.5 * np.maximum(X, 0) + (Y > 0)),
        ("sech(x) + abs(y)^1.5 + 1e-1", 1 / np.cosh(X) + np.abs(Y) ** 1.5 + 0.1),
        ("0", 0 * X),
        ("where(abs(x) < 1, 0, 10) + (y >= z)", np.where(np.abs(X) < 1, 0, 10) + (Y >= Z)),
        (
            "(-1 < x <= 0.5) - ((y > 0) & (z > 0) | x > 1)",
            1.0 * ((X > -1) & (X <= 0.5)) - ((Y > 0) & (Z > 0) | (X > 1)),
        ),
        ("x < 0 and y ~= 2 or z + 1 > 2*1", 1.0 * ((X < 0) | (Z > 1))),
        ("erf(x) + hypot(x, y) + hypot(x, y, z)", erf(X) + np.hypot(X, Y) + np.linalg.norm(POINTS, axis=1)),
        ("2*x % 0.7 + mod(y, 2)", 2 * X % 0.7 + Y % 2),
        ("x.^2 .* y ./ 2.^z + 2.*x1.^3", X**2 * Y / 2**Z + 2 * X**3),
        pytest.param("+".join(["x"] * 5000), 5000 * X, id="long sum"),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(values(text), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + sine(y)", r"character 5: unknown function 'sine'. Did you mean 'sin"),
        ("dept * x", "Did you mean 'depth'"),
        ("x4", "no axis 'x4'"),
        ("2x", "operator is missing"),
        ("0,5*x", "decimal point"),
        ("(x", r"expected '\)'"),
        ("x.real", "unexpected '.'"),
        ("__import__('os')", "unknown function"),
        pytest.param("(" * 60 + "x" + ")" * 60, "nested more than", id="deep"),
        pytest.param("x" * 20_001, "limit", id="long"),
    ],
)
def test_errors_name_the_place_and_the_fix(text, message):
    with pytest.raises(InputError, match=message):
        values(text)


def test_a_constant_may_have_the_name_of_a_newer_function():
    np.testing.assert_allclose(parse_formula("erf*erf(x)", 3, {"erf": 2.0}, "")(np, POINTS), 2 * erf(X))


@pytest.mark.parametrize(
    "text", ["3*x^2*(log(9*x) - 0.5)/(1 + x)", "sqrt(x)^3 - x^x + tanh(2*x)*exp(-x)", "where(x < 1, x^2, max(x, 1.5))"]
)
def test_derivatives_match_differences(text):
    formula, points = parse_formula(text, 1, {}, ""), np.abs(POINTS[:, :1])
    for function in (formula, formula.derivative()):
        expected = (function(np, points + 1e-6) - function(np, points - 1e-6)) / 2e-6
        np.testing.assert_allclose(function.derivative()(np, points), expected, rtol=1e-6, atol=1e-8)


_WORDS = [*"xyr()()+-*/^,.2:[]'²⁻π<%&", "**", "9e999", "sin", "max", "np.", "__class__", "eval", "open", "lambda"]


@SEEDED
@given(st.one_of(st.text(max_size=30), st.lists(st.sampled_from(_WORDS), max_size=12).map("".join)))
def test_any_text_gives_numbers_or_an_input_error_and_never_reaches_python(text):
    forbidden = mock.Mock(side_effect=AssertionError)
    with mock.patch.multiple(builtins, eval=forbidden, exec=forbidden, compile=forbidden, open=forbidden):
        try:
            result = values(text)
        except InputError:
            return
    assert result.shape == (20,) and result.dtype == float


def _combine(parts):
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply}
    binary = st.tuples(parts, st.sampled_from(sorted(operations)), parts).map(
        lambda t: (f"({t[0][0]} {t[1]} {t[2][0]})", operations[t[1]](t[0][1], t[2][1]))
    )
    return binary | parts.map(lambda part: (f"cos({part[0]})", np.cos(part[1])))


@SEEDED
@given(st.recursive(st.sampled_from([("x", X), ("z", Z), ("-1.5", -1.5 + 0 * X)]), _combine, max_leaves=10))
def test_random_expressions_match_numpy(expression):
    np.testing.assert_allclose(values(expression[0]), expression[1], atol=1e-12)


def test_a_repeated_part_is_computed_once():
    library = mock.Mock(wraps=np)
    formula = parse_formula("sin(x + y)^2 + sin(x + y)*exp(sin(x + y)) - exp(sin(x + y)) + sin(z)", 3, {}, "potential")
    wave = np.sin(X + Y)
    np.testing.assert_allclose(formula(library, POINTS), wave**2 + (wave - 1) * np.exp(wave) + np.sin(Z))
    assert (library.sin.call_count, library.exp.call_count) == (2, 1)
