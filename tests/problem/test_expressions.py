"""The one parser of objectives, constraints and derived values."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import asktell
from asktell.problem import expressions
from asktell.problem.formula import Name
from asktell.problem.functions import VectorFormulas

NAMES = "abc"
PYTHON = {"sqrt": math.sqrt, "exp": math.exp, "log": math.log}
SPACE = {name: asktell.Real(1.0, 0, 5) for name in NAMES}

TEXTS = st.recursive(
    st.sampled_from([*NAMES, "2", "0.5", "3e0"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "abs", *PYTHON]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("({}) ** {}".format, inner, st.sampled_from(["2", "-1", "b"])),
    ),
    max_leaves=7,
)
PIECES = [*NAMES, *"()+-*/,<>=^'`[] .e", "**", "<=", "1e999", "0", "chance(", "min(", "log(", "\0"]


def as_function(text):
    formula = expressions.expression("the test", text, NAMES).formula
    return VectorFormulas.of([formula], {Name(own, None): i for i, own in enumerate(NAMES)}, 3)


@given(TEXTS)
def test_values_and_slopes_are_those_of_pythons_arithmetic(text):
    def by_python(point):
        return float(eval(text, PYTHON | dict(zip(NAMES, point.tolist(), strict=True))))

    point, moves = np.array([1.3, 0.7, 2.1]), 1e-6 * np.eye(3)
    try:
        value = by_python(point)
        slopes = [(by_python(point + own) - by_python(point - own)) / 2e-6 for own in moves]
    except (ArithmeticError, ValueError, TypeError):
        assume(False)
    assume(abs(value) < 1e6 and np.abs(slopes).max() > 1e-6)
    function = as_function(text)
    assert function.values(point)[0] == pytest.approx(value, rel=1e-9, abs=1e-9)
    assert function.slopes(point)[0] == pytest.approx(slopes, rel=1e-3, abs=1e-3)


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | TEXTS.map("{} <= 9".format))
def test_any_text_is_taken_or_refused_in_words(text):
    for stated in ({"objective": text}, {"objective": "a", "constraints": [text]}):
        with contextlib.suppress(asktell.SettingsError):
            opt = asktell.Optimizer(SPACE, budget=5, seed=1, **stated)
            assert asktell.Optimizer.from_bytes(opt.to_bytes()).ask() == opt.ask()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a ^ 2 <= 4", r"write a power as \*\*"),
        ("sin(a) <= 1", "the functions are sqrt"),
        ("sqrt(a, b) <= 9", "takes one argument"),
        ("max(a) <= 9", "takes two arguments or more"),
        ("a * log(0) <= 1", "undefined"),
        ("1 / (a - b) <= 4", "undefined"),
        ("log(a - 3) <= 4", "undefined"),
        ("a * b >= 2", "start"),
        ("chance(chance(y <= 1) >= 0.5) >= 0.9", "within another"),
        ("__import__('os').getpid() <= 1", "the functions are"),
        ("(" * 41 + "a" + ")" * 41 + " <= 9", "over 40 deep"),
        ("a" + " * b" * 41 + " <= 9", "over 40 deep"),
        ("a" + " + a" * 50_000 + " <= 9", "over 200,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(asktell.SettingsError, match=cause):
        asktell.Optimizer(SPACE, budget=5, constraints=[text])
