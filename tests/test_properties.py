"""On random problems, every method and engine stays on the right side of the optimum and reaches it.

So it does when the problem is disguised, and the interval stays true when an engine's answers are
spoilt. DDP_NB_PROBLEMS sets how many problems are tried; `make campaign` tries 5,400.
A quarter as many are each tried in five disguises.
"""

import itertools
import math
import os
import warnings
from contextlib import suppress

import numpy as np
import pytest
from disguises import NAMES, Disguise, Disguised
from random_problems import Recipe

from ddp_nb import InfeasibleError, UnboundedError, certify, ddp, eddp, extensive, sddp
from ddp_nb.bounds.inner import Inner
from ddp_nb.engines import sessions
from ddp_nb.training.trainer import Trainer

KINDS = ("linear", "linear", "linear", "quadratic", "conic", "conic")
FIRST = int(os.environ.get("DDP_NB_FIRST_PROBLEM", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("DDP_NB_PROBLEMS", 48)))
MISSING = (1322, 1724)  # Clarabel's decisions gain from missing a row by 1e-9
BOTTOMLESS = 1042  # one outcome gains without limit, which leaves an entropic risk finite
AWKWARD = (
    *(336, 553, 581),  # the policy stops just where a huge penalty sets in
    258,  # the first cut is as steep as the penalty, and leaves its stage unbounded
    442,  # feasibility cuts, beside a cost-to-go of 1e11
    858,  # the policy gains from a row that is missed within the tolerance
)


def runs(recipe, problem):
    """Every method that applies, each with an engine. The pairs rotate with the seed."""
    methods = [
        lambda **options: sddp(problem, seed=recipe.seed, **options),
        lambda **options: sddp(problem, seed=recipe.seed, paths=3, **options),
        lambda **options: eddp(problem, delta=0, **options),
    ]
    if recipe.deterministic:
        methods.append(lambda **options: ddp(problem, **options))
    engines = ("simplex", "highs", "clarabel") if recipe.kind == "linear" else ("auto",)
    turn = recipe.seed // len(KINDS)
    return [(method, engines[(turn + k) % len(engines)]) for k, method in enumerate(methods)]


def check_sides(recipe, result, known, slack):
    """Every interval of the run meets `known`, an interval that holds the optimum."""
    for record in [*result.history, result]:
        low, high = getattr(record, "interval", None) or (record.low, record.high)
        assert low - slack <= known[1] and known[0] <= high + slack
        assert min(recipe.sign * (record.bound - np.array(known))) <= slack


def runs_off(recipe):
    """Is it bounded only by 1e10, or by a risk measure that all but overlooks an outcome?"""
    if not (recipe.open_state and (recipe.none < math.inf or recipe.risk in ("worst", "entropic"))):
        return False
    neutral = Recipe(recipe.seed, recipe.kind)
    neutral.risk = "neutral"
    return neutral.reference()[0] == "unbounded"


def reference(recipe, problem, money, is_wild):
    """The extensive form's verdict. The slow model of the recipe confirms a share of them."""
    try:
        status, known = "optimal", np.array(extensive(problem).interval) / money
    except (InfeasibleError, UnboundedError) as error:
        status, known = "infeasible" if isinstance(error, InfeasibleError) else "unbounded", None
        assert "stage" in str(error)
    is_lp = recipe.kind == "linear" and recipe.risk != "entropic"
    if is_lp if is_wild else recipe.seed < 72 or recipe.seed % 7 == 0 or status != "optimal":
        other, value = recipe.reference(far=math.inf if is_wild else 1e9)
        if other in ("optimal", "infeasible", "unbounded"):
            assert status == other
            assert status != "optimal" or known == pytest.approx([value] * 2, rel=1e-6, abs=1e-6)
    return status, known


def check_reached(recipe, result, known, size, blur=0.0):
    check_sides(recipe, result, known, 1e-9 * size + blur)
    assert result.interval[1] - result.interval[0] <= 2e-6 * size
    assert result.status == "optimal" or np.abs(known).max() < size


def check_disguised(recipe, name, known):
    rng = np.random.default_rng([recipe.seed, NAMES.index(name)])
    disguise = Disguise.random(name, rng)
    with warnings.catch_warnings(action="ignore"):
        problem = recipe.problem(wrap=lambda stage: Disguised(stage, disguise))
    known = known + recipe.sign * disguise.added(recipe.stages, recipe.discount)
    options = runs(recipe, problem)
    method, engine = options[rng.integers(len(options))]
    print(disguise, engine)
    for result in (extensive(problem), method(engine=engine)):
        check_reached(recipe, result, known, max(*np.abs(known), 1.0), 200 * disguise.blur)


def check_spoilt(recipe, problem, known, slack, monkeypatch):
    """Each point, or each multiplier, that HiGHS or Clarabel returns is off by up to 1e-4."""
    rng, attempt, part = (
        np.random.default_rng(0),
        sessions._attempt,
        ("x", "duals")[recipe.seed // len(KINDS) % 2],
    )

    def spoilt(*arguments):
        answer = attempt(*arguments)
        right = getattr(answer, part)
        return answer._replace(**{part: right + rng.uniform(-1e-4, 1e-4, right.shape)})

    monkeypatch.setattr(sessions, "_attempt", spoilt)
    engine = "highs" if recipe.kind == "linear" else "auto"
    check_sides(recipe, sddp(problem, seed=0, engine=engine, iterations=4), known, slack)


@pytest.mark.parametrize("seed", sorted({*SEEDS, *MISSING, BOTTOMLESS}))
def test_random_problem(seed):
    recipe = Recipe(seed, KINDS[seed % len(KINDS)])
    powers = np.random.default_rng(seed).integers(-12, 10, 2) * (seed % 5 < 2)
    quantity, money = 10.0**powers
    with warnings.catch_warnings(action="ignore"):
        problem = recipe.problem(quantity, money)
    is_wild = runs_off(recipe)
    status, plain = reference(recipe, problem, money, is_wild)
    if status in ("infeasible", "unbounded"):
        error = InfeasibleError if status == "infeasible" else UnboundedError
        for method, engine in runs(recipe, problem):
            with pytest.raises(error, match="stage"):
                method(engine=engine)
        return

    known, size = money * plain, money * max(*np.abs(plain[np.isfinite(plain)]), 1.0)
    for method, engine in runs(recipe, problem):
        try:
            result = method(engine=engine)
        except UnboundedError as error:  # the infimum is finite, but no policy attains it
            assert is_wild and recipe.risk != "neutral" and "A decision of that stage" in str(error)
            return
        if is_wild:
            check_sides(recipe, result, known, 1e-9 * size)
        else:
            check_reached(recipe, result, known, size)
    method, engine = runs(recipe, problem)[seed // 18 % 3]
    check_sides(recipe, certify(method(engine=engine, iterations=2)), known, 1e-9 * size)
    upper = Inner(Trainer(result.policy._policy_graph)).tighten(paths=20)
    assert upper >= min(recipe.sign * known) - 1e-9 * size
    assert upper < math.inf or is_wild or not recipe.recourse


def solvable(seed):
    """The first tame problem with an optimum, among seeds that no other test has."""
    for other in itertools.count(100_002 + seed, 60_000):
        recipe = Recipe(other, KINDS[seed % len(KINDS)])
        with warnings.catch_warnings(action="ignore"), suppress(InfeasibleError, UnboundedError):
            if not runs_off(recipe):
                return recipe, (problem := recipe.problem()), np.array(extensive(problem).interval)


@pytest.mark.parametrize("seed", sorted({*SEEDS[: len(SEEDS) // 4], *AWKWARD}))
def test_disguised_problem(seed, monkeypatch):
    recipe, problem, known = solvable(seed)
    for name in NAMES:
        check_disguised(recipe, name, known)
    check_spoilt(recipe, problem, known, 1e-9 * max(*np.abs(known), 1.0), monkeypatch)
