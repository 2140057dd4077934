import ast

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idfit.events import InputError
from idfit.expressions.expression import Expression

COLUMNS = {
    "sign": np.int32([1, 1, -1, -1]),
    "p": np.array([0.2, 0.4, 0.4, 0.9]),
    "bits": np.uint32([0, 4, 5, 2**31]),
    "small": np.uint8([0, 3, 200, 255]),
    "gid": np.uint64([1, 2**63, 2**63 + 1, 2**64 - 1]),
    "x y": np.float32([1, np.nan, 3, 4]),
    "v": np.arange(8).reshape(4, 2),
}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sign == 1 & p > 0.3", [0, 1, 0, 0]),
        ("sign == 1 | p > 0.5 & sign < 0", [1, 1, 0, 1]),
        ("sign==1 && !(p>0.3) || false", [1, 0, 0, 0]),
        ("(sign == 1) & ~(p > 0.3)", [1, 0, 0, 0]),
        ("not sign == 1 and p < .5", [0, 0, 1, 0]),
        ("0.2 < p <= 0.4", [0, 1, 1, 0]),
        ("(bits & 4) != 0", [0, 1, 1, 0]),
        ("(bits & 4) & (p > 0.3)", [0, 1, 1, 0]),
        ("bits & 1 << 2", [0, 4, 4, 0]),
        ("(bits >> 31) & 0b1", [0, 0, 0, 1]),
        ("bit(gid, 63)", [0, 1, 1, 1]),
        ("small - 5", [-5, -2, 195, 250]),
        ("small * small", [0, 9, 40000, 65025]),
        ("-small", [0, -3, -200, -255]),
        ("small < 1000", [1, 1, 1, 1]),
        ("gid % 2", [1, 0, 1, 1]),
        ("gid == 9223372036854775809", [0, 0, 1, 0]),
        ("sign / 2", [0.5, 0.5, -0.5, -0.5]),
        ("-2**2 + 2**-1 * sign", [-3.5, -3.5, -4.5, -4.5]),
        ("TMath::Abs(sign) + np.sqrt(4) + fabs(−1)", [4, 4, 4, 4]),
        ("`x y` > 0", [1, 0, 1, 1]),
        ("v[1]", [1, 3, 5, 7]),
        ("where(sign > 0, min(p, 0.3), 0)", [0.2, 0.3, 0, 0]),
    ],
)
def test_meaning(text, expected):
    assert Expression(text)(COLUMNS).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bits & 4 == 4", "can be read in two ways"),
        ("bits & 4 != 0", r"as in '\(cutBit & 4\) != 0'"),
        ("sign = 1", "write '==' to compare"),
        ("p^2", r"write '\*\*' for a power"),
        ("p > 0,3", "write decimals with a point"),
        ("!p > 0.3", "unclear what is negated"),
        ("not p > 0.3 & sign > 0", "how far 'not' reaches"),
        ("~sign and p > 0", "write 'not' to negate"),
        ("0.3 < p > 0.8", "must run one way"),
        ("p & 1", "needs whole numbers"),
        ("sqr(p)", "did you mean 'sqrt'"),
        ("abs(p", r"a '\)' is missing"),
        ("hypot(p)", "takes 2 or 3 arguments, not 1"),
        ("sing > 0", "did you mean 'sign'"),
        (" ", "it is empty"),
        ("__import__('os')", "unknown function"),
        ("p.__class__", "no column"),
        ("[p for p in v]", r"unexpected '\[' at character 1"),
        ("lambda: 1", "unexpected ':'"),
        ("1 << 10**9", "counts bits from 0 to 63"),
        pytest.param("p+" * 20_000 + "p", "the limit is 20,000", id="long"),
        pytest.param("(" * 5000 + "p" + ")" * 5000, "nested more than 32 deep", id="nested"),
        pytest.param("-" * 5000 + "p", "nested more than 32 deep", id="negated"),
        pytest.param("p+" * 5000 + "p", "chains more than 128 operations", id="chained"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)(COLUMNS)


def test_sizes_that_real_selections_have():
    runs = " or ".join(f"small == {number}" for number in range(200, 1000))
    assert Expression(runs)(COLUMNS).tolist() == [False, False, True, True]
    assert Expression("9**9**9**9")({}) == np.inf


def _combined(inner):
    """Pairs of a text and the value that NumPy gives it."""
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "<": np.less, "==": np.equal}
    calls = {"abs": np.abs, "sqrt": np.sqrt, "tanh": np.tanh, "floor": np.floor, "-": np.negative}

    @np.errstate(all="ignore")
    def operate(symbol, a, b):
        return f"({a[0]} {symbol} {b[0]})", np.float64(binary[symbol](a[1], b[1]))

    @np.errstate(all="ignore")
    def call(name, a):
        return f"{name}({a[0]})", calls[name](a[1])

    return st.builds(operate, st.sampled_from(list(binary)), inner, inner) | st.builds(
        call, st.sampled_from(list(calls)), inner
    )


_LEAVES = [(name, COLUMNS[name].astype(float)) for name in ("sign", "p", "small")] + [
    (text, np.float64(text)) for text in ("2", "7", "0.3", "1e2")
]


@seeded
@given(st.recursive(st.sampled_from(_LEAVES), _combined, max_leaves=6))
def test_values_equal_those_of_numpy_in_double_precision(pair):
    value, expected = np.broadcast_arrays(np.float64(Expression(pair[0])(COLUMNS)), pair[1])
    # Whole numbers have no −0, so the sign of an infinity is left open.
    finite = np.isfinite(expected)
    assert np.array_equal(np.isfinite(value), finite)
    assert np.allclose(value[finite], expected[finite], rtol=1e-14, atol=0)


@seeded
@given(
    st.lists(
        st.tuples(st.sampled_from(["+", "-", "*", "/", "//", "%", "**", "*-"]), st.integers(1, 3)), max_size=4
    )
)
def test_precedence_is_that_of_python(steps):
    def value(node):
        if isinstance(node, ast.Constant):
            return np.float64(node.value)
        if isinstance(node, ast.UnaryOp):
            return -value(node.operand)
        name = {"Add": "add", "Sub": "subtract", "Mult": "multiply", "Div": "divide", "Pow": "power"}
        name |= {"FloorDiv": "floor_divide", "Mod": "remainder"}
        return getattr(np, name[type(node.op).__name__])(value(node.left), value(node.right))

    text = "-5" + "".join(f"{symbol}{number}" for symbol, number in steps)
    with np.errstate(all="ignore"):
        assert Expression(text)({}) == pytest.approx(value(ast.parse(text, mode="eval").body))


_OPERANDS = [
    "`x y`",
    *[
        "sign",
        "p",
        "bits",
        "small",
        "gid",
        "v[0]",
        "v[5]",
        "true",
        "0",
        "-1",
        "63",
        "0.5",
        "1e999",
        "0xFFFFFFFFFFFFFFFF",
    ],
]
_SYMBOLS = ["+", "-", "*", "/", "//", "%", "**", "<<", ">>", "&", "|", "&&", "or", "<", "==", "!="]
_CALLS = [
    "-{0}",
    "~{0}",
    "!{0}",
    "abs({0})",
    "log({0})",
    "bit({0}, {1})",
    "pow({0}, {1})",
    "where({0}, {1}, {0})",
]
_FORMULAE = st.recursive(
    st.sampled_from(_OPERANDS),
    lambda inner: (
        st.builds("({1} {0} {2})".format, st.sampled_from(_SYMBOLS), inner, inner)
        | st.builds(str.format, st.sampled_from(_CALLS), inner, inner)
    ),
    max_leaves=5,
)
_SOUP = st.lists(st.sampled_from([*_OPERANDS, *_SYMBOLS, *"()[],.`~! ", "not ", "abs("]), max_size=8).map(
    "".join
)


@settings(seeded, max_examples=600)
@given(_FORMULAE | _SOUP | st.text(max_size=12))
def test_any_text_gives_numbers_or_our_own_error(text):
    try:
        result = Expression(text)(COLUMNS)
    except InputError:
        return
    assert result.dtype.kind in "biuf" and result.shape in ((), (4,))
