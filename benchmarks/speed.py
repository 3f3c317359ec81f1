"""ddp-nb on one core, beside the baselines."""

import importlib.util
import time

from baselines import CvxpyStage, GurobiStage, HighsStage, plain_sddp
from problems import HEADLINE, LINEAR, NONLINEAR, NoData, public

from ddp_nb import examples, sddp


def train(problem, iterations, **options):
    """A run after the set-up, which the baselines get for free too."""
    options = {"seed": 0, "progress": False, **options}
    sddp(problem, iterations=1, **options)
    return sddp(problem, iterations=iterations, **options)


def compare(cases, baseline):
    for name, (make, iterations) in cases.items():
        try:
            problem = make()
        except NoData as reason:
            print(f"{name} is skipped: {reason}")
            continue
        ours = train(problem, iterations)
        history = plain_sddp(problem, baseline, ours.iterations)
        bound, seconds, solves = history[-1]
        sign = 1 if problem.sense == "min" else -1

        def reached(value, bound=bound, sign=sign):
            return sign * (value - bound) >= -1e-6 * abs(bound)

        chase = train(problem, 5 * iterations, callback=lambda record: bool(reached(record.bound)))
        needed = next(took for value, took, _ in history if reached(value))
        row = {
            "problem": name,
            "rows": problem._graph.nodes[1].program.height,
            "iterations": ours.iterations,
            "bound": ours.bound,
            "baseline bound": float(bound),
            "µs": 1e6 * ours.seconds / ours.solves,
            "baseline µs": 1e6 * seconds / solves,
            "ratio": seconds / ours.seconds,
            "ratio to the same bound": needed / chase.seconds if reached(chase.bound) else None,
            "handovers": ours.handovers,
        }
        yield row | (gurobi(problem, ours) if baseline is HighsStage else {})


def gurobi(problem, ours):
    if importlib.util.find_spec("gurobipy") is None:
        return {}
    import gurobipy

    try:
        return {
            "ratio to Gurobi": plain_sddp(problem, GurobiStage, ours.iterations)[-1][1]
            / ours.seconds
        }
    except gurobipy.GurobiError as error:  # a size-limited licence, for one
        print(f"Gurobi is skipped: {error}")
        return {}


def headline():
    return compare(HEADLINE, HighsStage)


def linear():
    return compare(LINEAR, HighsStage)


def nonlinear():
    return compare(NONLINEAR, CvxpyStage)


def crossover():
    """Where the dense inverse stops paying."""
    for reservoirs in (30, 100, 200, 300, 400):
        problem = examples.hydrothermal(reservoirs, stages=3, outcomes=20)
        runs = {engine: train(problem, 8, engine=engine) for engine in ("simplex", "highs")}
        yield {"rows and states": 3 * reservoirs + 1} | {
            f"{name} µs": 1e6 * r.seconds / r.solves for name, r in runs.items()
        }


def tasks():
    started = time.perf_counter()
    examples.hydrothermal(stages=120)
    yield {
        "task": "build hydrothermal(stages=120) from cvxpy",
        "seconds": time.perf_counter() - started,
    }
    problem = public("brazil_12")
    policy, started = train(problem, 500).policy, time.perf_counter()
    policy.simulate(10_000, seed=0)
    yield {
        "task": "simulate 10,000 paths of brazil_12 (500 iterations)",
        "seconds": time.perf_counter() - started,
    }
    result = sddp(problem, gap=0.01, seed=0, progress=False)
    assert result.status == "optimal"
    yield {
        "task": f"train brazil_12 until a gap of 1% is proven ({result.gap:.2%})",
        "seconds": result.seconds,
    }
