"""Proofs on trees that are too large to walk."""

import math
import sys

import cvxpy as cp
import numpy as np
import pytest
from random_problems import Recipe

from ddp_nb import AVaR, Entropic, Problem, certify, eddp, examples, extensive, sddp
from ddp_nb.bounds import rules, tree
from ddp_nb.bounds.inner import Inner
from ddp_nb.engines.sessions import SessionEngine
from ddp_nb.engines.simplex.engine import SimplexEngine
from ddp_nb.subproblems import deadline
from ddp_nb.subproblems.policy_graph import policy_graph_of
from ddp_nb.subproblems.restart import adopt
from ddp_nb.training import closing, settings, stopping
from ddp_nb.training.trainer import Trainer


def independent_stages(stage):
    """Many stages and a state that carries nothing of value: the optimum is a sum."""
    left = stage.state("left", 10, initial=0, lower=0, upper=1)
    bought = stage.control("bought", lower=0)
    stage.subject_to(
        bought >= stage.noise("demand", [1, 2, 6]) + cp.sum(left.now) - cp.sum(left.before) / 2
    )
    stage.minimize(bought)


def must_end_empty(stage):
    """Nothing else penalises stock, so only feasibility cuts keep it low enough."""
    stock = stage.state("stock", initial=3, lower=0, upper=100)
    removed = stage.control("removed", lower=0, upper=3)
    stage.subject_to(stock.now == stock.before + stage.noise("arrival", [0, 1, 2]) - removed)
    if stage.t == 14:
        stage.subject_to(stock.now <= 0)
    stage.minimize(removed)


def growth(stage):
    wealth = stage.state("wealth", initial=1, lower=0)
    stage.subject_to(wealth.now <= stage.noise("luck", [0.9, 1.0, 1.4]) * wealth.before)
    stage.maximize(wealth.now if stage.t == 15 else 0)


@pytest.mark.parametrize(
    ("build", "stages", "optimum"),
    [(independent_stages, 12, 36), (must_end_empty, 14, 17), (growth, 15, 1.1**15)],
)
@pytest.mark.parametrize("engine", ["simplex", "highs", "clarabel"])
def test_gap_trains_until_it_is_proven(build, stages, optimum, engine):
    result = sddp(Problem(build, stages), gap=1e-4, seed=0, engine=engine)
    assert result.status == "optimal" and result.gap <= 1e-4
    assert result.interval[0] - 1e-6 <= optimum <= result.interval[1] + 1e-6


@pytest.mark.parametrize(
    "problem",
    [
        lambda: examples.hydrothermal(2, 6, 20),
        lambda: examples.hydrothermal(10, 5, 30),
        lambda: examples.portfolio(stages=7),
        lambda: examples.nonlinear(1, 8, kind="conic"),
    ],
)
def test_certify_tightens_and_changes_nothing_else(problem):
    problem = problem()
    result = sddp(problem, iterations=40, seed=0)
    proven = certify(result)
    assert result.gap == math.inf > proven.gap
    assert (proven.bound, proven.policy, proven.iterations) == (result.bound, result.policy, 40)
    better = eddp(problem, policy=result.policy, iterations=40).bound
    assert proven.interval[0] <= better <= proven.interval[1]
    assert certify(proven, time_limit=0).interval == proven.interval


def test_gap_finds_a_cost_that_sampling_misses():
    def build(stage):
        damage = stage.state("damage", initial=0, lower=0, upper=1)
        stage.subject_to(damage.now == stage.noise("event", [0, 0.1, 1], [0.5, 0.5 - 1e-6, 1e-6]))
        stage.minimize(1 + 1e6 * cp.pos(damage.before - 0.5))

    problem = Problem(build, stages=15)
    result = sddp(problem, gap=1e-4, seed=0)
    assert (result.status, result.bound) == ("optimal", pytest.approx(15 + 14 / 2))
    assert sddp(problem, seed=0).bound == pytest.approx(15)  # and it is only "stalled"


def test_points_at_far_bounds_do_not_falsify_the_other_side():
    problem = Recipe(2432, "linear").problem()  # its optimum lies at bounds of 1e10
    result = sddp(problem, seed=0)
    policy = policy_graph_of(problem, "clarabel")
    adopt(policy, result.policy._policy_graph)
    for stage in policy.subproblems:
        stage.restore_far_bounds()
    assert Inner(Trainer(policy)).tighten(5) >= -result.bound * (1 + 1e-6)


def test_an_accepted_gap_stays_optimal():
    result = sddp(examples.reservoir(stages=20), gap=0.05, seed=0)
    assert (result.status, certify(result).status) == ("optimal", "optimal")


def test_running_out_of_time_is_said():
    result = certify(sddp(examples.reservoir(stages=20), iterations=5, seed=0), time_limit=0)
    assert result.interval[1] == np.inf and "time limit" in result.notes[0]


def rivers(size, stages, outcomes=4, **options):
    """Reservoirs whose inflows compound, with no upper bound: twice `size` state entries."""
    luck = np.random.default_rng(1).uniform(0.7, 1.3, (outcomes, size))

    def build(stage):
        water = stage.state("water", size, initial=1, lower=0, upper=6)
        flow = stage.state("flow", size, initial=1, lower=0)
        used = stage.control("used", size, lower=0, upper=2)
        stage.subject_to(
            flow.now == cp.multiply(stage.noise("luck", luck), 0.25 + 0.75 * flow.before),
            water.now <= water.before + flow.now - used,
        )
        short = 1.6 * size - cp.sum(used)
        stage.minimize(cp.pos(short) + 2 * cp.pos(short - 0.3 * size))

    return Problem(build, stages, **options)


def backlog(size, stages, **options):
    """Stocks with no bounds at all, which share a factory."""
    demand = np.random.default_rng(2).uniform(1, 5, (3, size))

    def build(stage):
        stock, made = stage.state("stock", size, initial=0), stage.control("made", size, lower=0)
        taken = stage.noise("demand", demand + stage.regime)
        stage.subject_to(stock.now == stock.before + made - taken, cp.sum(made) <= 3 * size)
        stage.minimize(cp.sum(made + 0.2 * cp.pos(stock.now) + 3 * cp.neg(stock.now)))

    return Problem(build, stages, **options)


def fading(size, stages):
    """Entries with no control, whose bounds can never bind."""
    pushes = np.random.default_rng(3).random((3, size))

    def build(stage):
        x = stage.state("x", size, initial=1, lower=0, upper=9)
        kept = cp.multiply(np.linspace(0.3, 0.8, size), x.before)
        stage.subject_to(x.now == kept + stage.noise("push", pushes))
        stage.minimize(cp.sum(cp.pos(x.now - 1)))

    return Problem(build, stages)


def steering(size, stages):
    """Free entries at a quadratic cost, so that there are no rays."""
    rng = np.random.default_rng(4)
    mixing, pushes = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(2, size))

    def build(stage):
        x, u = stage.state("x", size, initial=1), stage.control("u", size)
        stage.subject_to(x.now == mixing @ x.before + u + stage.noise("push", pushes))
        stage.minimize(cp.sum_squares(x.now) + cp.sum_squares(u))

    return Problem(build, stages)


def clearing(size, stages):
    """Stocks that must be gone at the end, which only feasibility cuts know."""
    arrivals = np.random.default_rng(5).random((2, size))

    def build(stage):
        most = 0 if stage.t == stages else None
        stock = stage.state("stock", size, initial=1, lower=0, upper=most)
        removed = stage.control("removed", size, lower=0, upper=1.3)
        stage.subject_to(stock.now == stock.before + stage.noise("arrival", arrivals) - removed)
        stage.minimize((9 - stage.t) * cp.sum(removed))

    return Problem(build, stages)


SWITCHING = [[[1.0, 0.0]], *[[[0.8, 0.2], [0.4, 0.6]]] * 2]


@pytest.mark.parametrize(
    ("problem", "engine"),
    [
        (lambda: rivers(10, 4, outcomes=3), "auto"),
        (lambda: rivers(3, 3, risk=AVaR(0.3, 0.5)), "highs"),
        (lambda: rivers(3, 3, risk=Entropic(0.5)), "clarabel"),
        (lambda: backlog(20, 4, discount=0.9), "auto"),
        (lambda: backlog(6, 3, markov=SWITCHING), "auto"),
        (lambda: fading(12, 4), "auto"),
        (lambda: steering(10, 4), "auto"),
        (lambda: clearing(10, 5), "auto"),
    ],
)
def test_many_entries_give_a_true_bound_that_closes_on_the_optimum(problem, engine):
    problem = problem()
    optimum = extensive(problem).bound
    inner = Inner(Trainer(sddp(problem, seed=0, engine=engine).policy._policy_graph))
    rough = inner.tighten(1)
    assert optimum * (1 - 1e-7) <= rough < math.inf
    fine = min(inner.tighten(paths, cut=True) for paths in (10, 30, 60))
    assert optimum * (1 - 1e-7) <= fine <= optimum * 1.01


def test_a_year_of_twenty_entries_is_bounded_for_the_work_of_its_training():
    trained = sddp(rivers(10, 52), iterations=100, seed=0)
    proven = certify(trained)
    assert proven.solves - trained.solves <= 1.5 * trained.solves
    assert trained.bound < proven.interval[1] < 52 * (16 + 2 * 13)  # the cost of using no water
    assert "simulate" in proven.notes[0]

    inner = Inner(Trainer(trained.policy._policy_graph))
    inner.tighten(4)
    assert max(np.abs(points).max(initial=0) for points in inner.sweep.points.values()) < 20


def test_a_gap_that_is_out_of_reach_is_given_up():
    problem = rivers(8, 10, outcomes=30)
    plain, asked = (sddp(problem, iterations=250, gap=gap, seed=0) for gap in (None, 0.001))
    assert "out of reach" in asked.notes[0] and asked.solves < 2.2 * plain.solves
    assert plain.bound < asked.interval[1] < math.inf
    assert asked.handovers < 1000  # the simplex engine finds the rays among many points


def test_savings_that_compound_for_45_years():
    def build(stage):
        risky = stage.state("risky", initial=0, lower=0)
        safe = stage.state("safe", initial=5e4, lower=0)
        grown = stage.noise("gain", [0.8, 1.36]) * risky.before + 1.01 * safe.before
        stage.subject_to(risky.now + safe.now == grown + 3000)
        stage.maximize(risky.now + safe.now if stage.t == 45 else 0)

    optimum = 1.01 * 5e4 * 1.08**44 + 3000 * (1.08**45 - 1) / 0.08
    result = sddp(Problem(build, 45), gap=0.01, seed=0)
    assert result.status == "optimal" and result.interval == pytest.approx((optimum, optimum))


def test_a_logarithm_is_bounded_with_no_guard_on_wealth():
    def build(stage):
        wealth, spent = stage.state("wealth", initial=50, lower=0), stage.control("spent", lower=0)
        stage.subject_to(wealth.now == stage.noise("gain", [0.8, 1.4]) * wealth.before - spent)
        stage.maximize(cp.log(spent))

    stages, drift = 14, np.log([0.8, 1.4]).mean()  # it is best to spend equal shares of wealth
    optimum = stages * np.log(50 / stages) + drift * stages * (stages + 1) / 2
    result = certify(sddp(Problem(build, stages), iterations=15, seed=0))
    assert result.interval[0] <= optimum <= result.interval[1] and result.gap < 0.1


def test_a_fund_of_twenty_assets_under_risk():
    gains = np.random.default_rng(6).uniform(0.85, 1.25, (8, 20))

    def build(stage):
        held = stage.state("held", 20, initial=5e4, lower=0)
        stage.subject_to(cp.sum(held.now) == stage.noise("gain", gains) @ held.before)
        stage.maximize(cp.sum(held.now) if stage.t == stages else 0)

    totals = []  # rebalancing is free, so each stage but the first multiplies wealth alike
    for stages in (1, 2):
        totals.append(extensive(Problem(build, stages, risk=AVaR(0.25, 0.3))).bound)
    stages = 12
    optimum = totals[0] * (totals[1] / totals[0]) ** 11
    result = certify(sddp(Problem(build, stages, risk=AVaR(0.25, 0.3)), iterations=60, seed=0))
    assert result.interval[0] <= optimum * (1 + 1e-8) <= result.interval[1] * (1 + 2e-8)
    assert result.gap < 0.02


@pytest.mark.parametrize(("upkeep", "optimum"), [(0, 7), (0.01, 7 + 9 * 0.49)])
def test_a_state_that_is_handed_round_a_cycle(upkeep, optimum):
    def build(stage):
        size = stage.state("size", initial=0, lower=0)
        if stage.t == 1:
            return stage.minimize(size.now)
        stage.subject_to(size.now == size.before)
        cost = 4 * cp.pos(stage.noise("demand", [3, 7]) - size.before)
        stage.minimize(cost + upkeep * cp.square(size.now) if upkeep else cost)

    result = sddp(Problem(build, 13, discount=0.9, repeat_from=2), gap=1e-5, seed=0)
    assert result.status == "optimal" and result.bound == pytest.approx(optimum)


def test_free_states_on_a_cycle():
    endless = sddp(backlog(2, 1, discount=0.6, repeat_from=1), gap=0.01, seed=0)
    finite = sddp(backlog(2, 40, discount=0.6), iterations=100, seed=0)  # costs are not negative
    assert endless.status == "optimal" and finite.bound <= endless.interval[1] < 1.02 * finite.bound


def larder(days, discount):
    def build(stage):
        stock, bought = (
            stage.state("stock", initial=days, lower=0),
            stage.control("bought", lower=0),
        )
        stage.subject_to(stock.now == stock.before + bought - 1)
        stage.minimize(bought)

    return Problem(build, 1, discount=discount, repeat_from=1)


def test_a_stock_that_outlasts_a_forward_pass():
    problem, optimum = larder(2050, 0.998), 0.998**2050 / 0.002
    short = sddp(problem, iterations=1, seed=0)
    assert short.bound == 0 and "cut short after 2,000" in " ".join(short.notes)
    longer = sddp(problem, iterations=9, seed=0)
    assert longer.bound == pytest.approx(optimum, rel=1e-4) and "cut" not in " ".join(longer.notes)


@pytest.fixture
def solves_as_seconds(monkeypatch):
    """A clock on which each solve takes a millisecond, and nothing else takes any time."""
    elapsed, solve, fill = [0.0], SessionEngine.solve, SimplexEngine.fill

    def timed(solver, request):
        elapsed[0] += 1e-3 * len(request.outcomes)
        return solve(solver, request)

    def filled(engine, records, *rest):
        elapsed[0] += 1e-3 * len(records)
        fill(engine, records, *rest)

    monkeypatch.setattr(SessionEngine, "solve", timed)
    monkeypatch.setattr(SimplexEngine, "fill", filled)
    certifying = sys.modules[certify.__module__]
    for module in (deadline, settings, stopping, closing, rules, tree, certifying):
        monkeypatch.setattr(module, "clock", lambda: elapsed[0])
    return lambda: elapsed[0]


@pytest.mark.parametrize(
    "run",
    [
        lambda: sddp(larder(10, 0.9999), time_limit=3),  # in a backward pass
        lambda: sddp(
            examples.hydrothermal(2, 4, 20), time_limit=3, engine="highs", iterations=1
        ),  # a tree
        lambda: sddp(rivers(4, 26), gap=0.01, time_limit=3, seed=0),  # in a round
        lambda: certify(sddp(rivers(10, 52), iterations=0), time_limit=3),
    ],
)
def test_a_time_limit_holds_inside_a_step(run, solves_as_seconds):
    result = run()
    assert 2 < solves_as_seconds() < 3.7 and math.isfinite(result.bound)


def test_an_iteration_that_is_broken_off_keeps_its_cuts(solves_as_seconds):
    early = sddp(larder(0, 0.9999), time_limit=3)
    assert (early.status, early.iterations) == ("time_limit", 0) and 500 < early.bound < 10_000
