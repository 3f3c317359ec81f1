"""Kelley's method against known minima, in awkward units, and on bad input."""

import cvxpy as cp
import numpy as np
import pytest

from ddp_nb import InfeasibleError, ModelError, kelley


def square(x):
    return np.sum((x - 0.3) ** 2), 2 * (x - 0.3)


def polyhedral(seed, n):
    """A maximum of affine functions, as an oracle and for cvxpy."""
    rng = np.random.default_rng(seed)
    G, h = rng.normal(size=(6 * n, n)), rng.normal(size=6 * n)
    return (lambda x: ((G @ x + h).max(), G[(G @ x + h).argmax()])), lambda x: cp.max(G @ x + h)


CONSTRAINTS = {
    "none": None,
    "linear": lambda x: [cp.sum(x) == 1, x[0] <= x[1]],
    "ball": lambda x: cp.norm(x - 0.4) <= 0.5,
    "exponential": lambda x: (c for c in [cp.sum(cp.exp(x)) <= 0.8 * x.size]),
}


@pytest.mark.parametrize("kind", CONSTRAINTS)
@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize("smooth", [False, True])
def test_agrees_with_cvxpy(kind, n, smooth):
    oracle, f = (square, lambda x: cp.sum_squares(x - 0.3)) if smooth else polyhedral(n, n)
    result = kelley(oracle, -np.ones(n), 1, constraints=CONSTRAINTS[kind])
    x = cp.Variable(n)
    extra = CONSTRAINTS[kind](x) if CONSTRAINTS[kind] else []
    extra = [extra] if isinstance(extra, cp.Constraint) else list(extra)
    optimum = cp.Problem(cp.Minimize(f(x)), [cp.abs(x) <= 1, *extra]).solve(solver="CLARABEL")
    assert result.status == "optimal" and result.value - result.bound <= 1e-6
    assert result.bound - 1e-7 <= optimum <= result.value + 1e-7
    assert result.value == oracle(result.x)[0] and len(result.history) == result.iterations
    x.value = result.x
    assert all(np.max(constraint.violation()) <= 1e-7 for constraint in extra)


@pytest.mark.parametrize("value", [1e-12, 1, 1e9])
@pytest.mark.parametrize("lengths", [(1e-9, 1e-9), (1e9, 1e9), (1e-6, 1e6)])
@pytest.mark.parametrize("constrained", [False, True])
def test_units_do_not_matter(value, lengths, constrained):
    lengths = np.array(lengths)

    def oracle(x):
        f, slope = square(x / lengths)
        return value * f, value * slope / lengths

    half_plane = (lambda x: [x @ (1 / lengths) <= 0]) if constrained else None
    result = kelley(oracle, -lengths, 2 * lengths, tolerance=1e-6 * value, constraints=half_plane)
    assert result.status == "optimal"
    assert result.bound / value - 1e-8 <= 0.18 * constrained <= result.value / value + 1e-8


@pytest.mark.parametrize(
    ("oracle", "lower", "upper", "minimum"),
    [
        (square, -1e6, 3e6, 0),
        (square, [-1e5] * 3, [3e5] * 3, 0),
        (lambda x: (np.exp(x) - 2 * x, np.exp(x) - 2), -50, 100, 2 - 2 * np.log(2)),
        (lambda x: (1e6 + (x - 0.3) ** 2, 2 * (x - 0.3)), -1, 1, 1e6),
        (lambda x: ((x - 1e8) ** 2, 2 * (x - 1e8)), 1e8 - 1, 1e8 + 2, 0),
        (lambda x: (7, 0), 0, 1, 7),
        (lambda x: (x, 1), 2, 2, 2),
        (square, [0, 1], [1, 1], 0.49),
        (square, np.zeros((2, 2)), 1, 0),
    ],
)
def test_awkward_functions_and_boxes(oracle, lower, upper, minimum):
    result = kelley(oracle, lower, upper)
    assert result.status == "optimal" and np.shape(result.x) == np.shape(lower)
    assert result.bound - 1e-9 <= minimum <= result.value + 1e-9


@pytest.mark.parametrize("constraints", [None, lambda x: [cp.norm(x) <= 0.2]])
def test_a_tolerance_beyond_the_arithmetic_ends_the_run(constraints):
    result = kelley(square, [-1, -1], [1, 2], tolerance=0, constraints=constraints)
    assert result.status == ("optimal" if result.value == result.bound else "stalled")
    assert result.value - result.bound < 1e-7


def test_a_flat_cut_among_steep_ones():
    def quartic(x):
        return 1e4 * x**4, 4e4 * x**3

    result = kelley(quartic, -10, 13, constraints=lambda x: [cp.square(x) <= 2.25])
    assert result.status == "optimal" and result.bound <= 0 <= result.value


def test_limits_and_interrupts_keep_the_best_point():
    def impatient(x):
        calls.append(x)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return square(x)

    calls = []
    limited, stopped = kelley(square, -1, 1, iterations=3), kelley(impatient, -1, 1)
    assert (limited.status, stopped.status) == ("iteration_limit", "interrupted")
    assert limited.history == stopped.history and limited.x == stopped.x
    assert limited.value == min(square(x)[0] for x in calls[:3])


def test_the_oracle_may_overwrite_its_argument():
    def careless(x):
        x -= 0.3
        return x @ x, 2 * x

    assert kelley(careless, [-1, -1], [1, 1]).x == pytest.approx([0.3, 0.3], abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"oracle": 3}, "`oracle`"),
        ({"oracle": lambda x: 1.0}, "value, subgradient"),
        ({"oracle": lambda x: (np.nan, x)}, "value at x.*NaN"),
        ({"oracle": lambda x: (0, [np.inf, 0])}, "subgradient at x.*infinite"),
        ({"oracle": lambda x: (0, [1, 2, 3])}, "shape"),
        ({"oracle": lambda x: (x, x)}, "one number"),
        ({"oracle": lambda x: (square(x)[0], -square(x)[1])}, "subgradient is wrong"),
        ({"oracle": lambda x: (-square(x)[0], -square(x)[1])}, "not convex"),
        ({"lower": [0, np.nan]}, "`lower`"),
        ({"upper": np.inf}, "finite"),
        ({"upper": [1, 1, 1]}, "one shape"),
        ({"lower": [], "upper": []}, "non-empty"),
        ({"lower": [0, 2]}, "above `upper` in entry 1"),
        ({"start": [0, 5]}, "`start` does not meet `lower`"),
        ({"start": [1, 1], "constraints": lambda x: [cp.sum(x) <= 1]}, "meet the `constraints`"),
        ({"constraints": [cp.Variable() <= 1]}, "lambda x"),
        ({"constraints": lambda x: [cp.norm(x) >= 1]}, "convex"),
        ({"constraints": lambda x: cp.sum(x) - 1}, "must return"),
        ({"constraints": lambda x: None}, "must return"),
        ({"tolerance": -1}, "`tolerance`"),
        ({"iterations": 0}, "`iterations`"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ModelError, match=words):
        kelley(**{"oracle": square, "lower": [-1, -1], "upper": [1, 1], **changes})


@pytest.mark.parametrize("constraints", [lambda x: [x >= 2], lambda x: [cp.square(x - 5) <= 1]])
def test_an_empty_set_is_infeasible(constraints):
    with pytest.raises(InfeasibleError, match="constraints"):
        kelley(square, -1, 1, constraints=constraints)
