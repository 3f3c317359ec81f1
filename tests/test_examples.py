"""The examples keep their promises: size, seeds, recourse, and a value function with kinks."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from test_model import solve_arrays

from ddp_nb import ModelError, WorstCase, examples

SEEDED = [
    examples.inventory,
    examples.portfolio,
    examples.nonlinear,
    partial(examples.nonlinear, kind="conic"),
    examples.hydrothermal,
]


@pytest.mark.parametrize("make", [examples.reservoir, *SEEDED])
def test_corners_of_the_state_box_have_a_decision(make):
    graph = make(stages=3, outcomes=2, risk=WorstCase())._graph
    assert graph.risks == (WorstCase(),) * 3
    assert [node.program.outcomes for node in graph.nodes] == [1, 2, 2]
    first, second = graph.nodes[0].program, graph.nodes[1].program
    for side in (first.lower, first.upper):
        corner = side.base[first.outgoing]
        assert np.isfinite([*corner, *(solve_arrays(second, k, corner)[0] for k in (0, 1))]).all()


@pytest.mark.parametrize("make", SEEDED)
def test_a_seed_fixes_the_problem(make):
    def noise(seed):
        [table] = make(stages=2, seed=seed)._graph.nodes[1].noise.values()
        return table.tolist()

    assert noise(1) == noise(1) != noise(2)
    with pytest.raises(ModelError, match="`outcomes`"):
        make(outcomes=0)


@pytest.mark.parametrize(("reservoirs", "width"), [(1, 49), (4, 133), (10, 346)])
def test_a_hydrothermal_stage_has_only_its_balances(reservoirs, width):
    program = examples.hydrothermal(reservoirs, stages=2)._graph.nodes[1].program
    assert (program.height, program.width, program.outcomes) == (2 * reservoirs + 1, width, 82)


def test_water_is_scarce_only_at_times():
    node = examples.hydrothermal(stages=2)._graph.nodes[1]
    total = node.noise["inflow"].sum(axis=1)
    dry, wet = (solve_arrays(node.program, k, np.zeros(4))[1] for k in np.argsort(total)[[0, -1]])
    assert dry[node.variables["deficit"]].sum() > 100 > 1 > wet[node.variables["deficit"]].sum()


def test_the_reservoir_has_several_kinks():
    start, cost, rules = cp.Parameter(), 0, []
    layer = cp.reshape(start, (1,), order="F")
    for node in examples.reservoir()._graph.nodes[1:]:
        p, paths = node.program, 3 * layer.size
        x, z = cp.Variable((p.width, paths)), cp.hstack([layer] * 3)
        b = np.repeat(p.b.table(np.arange(3)), layer.size, axis=0).T
        rules += [p.A.at(0) @ x == p.B.at(0) @ z[None] + b, x >= 0]
        rules += [x[j] <= u for j, u in enumerate(p.upper.base) if u < np.inf]
        cost, layer = cost + cp.sum(p.c.base @ x) / paths, x[node.variables["volume"].item()]
    tree, values = cp.Problem(cp.Minimize(cost), rules), []
    for start.value in np.linspace(0, 100, 21):
        values.append(tree.solve(cp.HIGHS))
    assert (np.diff(values, 2) > 0.1).sum() >= 5
