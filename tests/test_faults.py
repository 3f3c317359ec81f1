"""The notebooks' checks can fail: each known fault in an algorithm is refuted by a named result.

The claims are not copied here. They are read from the notebooks, and run on the faulty package.
"""

import ast
import inspect
import json
import textwrap
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from ddp_nb.core.estimate import Estimate
from ddp_nb.core.wiring import Family
from ddp_nb.methods.ddp import DDP
from ddp_nb.methods.eddp import EDDP, accuracy, furthest_candidate, turn
from ddp_nb.methods.kelley import kelley
from ddp_nb.methods.multipath import close_enough, contradicts
from ddp_nb.subproblems.subproblem import Subproblem
from ddp_nb.subproblems.trajectory import TrialPoint
from ddp_nb.theory.bounds import epsilons, iteration_bound, k_bar, tail_bound
from ddp_nb.theory.checks import Refuted, check
from ddp_nb.theory.constants import model_lipschitz
from ddp_nb.training import passes
from ddp_nb.training.saturated import PointSet

METHODS = Path(__file__).parents[1] / "nbs" / "methods"


@cache
def notebook(name):
    """The module `name`, with the imports and functions of its notebook's other cells."""
    names = {} if name == "experiments" else dict(vars(import_module(f"ddp_nb.methods.{name}")))
    text = next(METHODS.glob(f"*_{name}.ipynb")).read_text(encoding="utf-8")
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code" and not source.startswith("#| export"):
            kinds = ast.Import | ast.ImportFrom | ast.FunctionDef | ast.ClassDef
            kept = [part for part in ast.parse(source).body if isinstance(part, kinds)]
            exec(compile(ast.Module(kept, []), f"{name}.ipynb", "exec"), names)
    return names


def wrap(monkeypatch, owner, name, faulty):
    """Replace a function by `faulty`, which gets the original as its first argument."""
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **keys: faulty(original, *args, **keys))


def cuts_changed(shift=0.0, factor=1.0):
    def add(original, trainer, node, states, tangents, known):
        tangents.value[...] += shift
        tangents.slope[...] *= factor
        original(
            trainer, node, states, tangents, known + trainer.subproblems[node].discount * shift
        )

    return lambda monkeypatch: wrap(monkeypatch, passes, "add_cuts", add)


def discount_dropped(monkeypatch):
    def build(original, stage, node, *args):
        original(stage, replace(node, successors=node.successors._replace(discount=1.0)), *args)

    wrap(monkeypatch, Subproblem, "__init__", build)


def discount_dropped_from_the_cost(monkeypatch):
    wrap(
        monkeypatch, TrialPoint, "then", lambda then, p, *args: then(p._replace(weight=1.0), *args)
    )


def nearest_point(monkeypatch):
    def nearest(original, points, candidates):
        distances = [original(points, row[None])[1] for row in candidates]
        return int(np.argmin(distances)), min(distances)

    wrap(monkeypatch, PointSet, "furthest", nearest)


def saturated_too_early(monkeypatch):
    def iterate(original, method, trainer):
        step = original(method, trainer)
        for t, point in enumerate(step.trajectory.points[:-1], start=1):
            method.saturated.add(t, point)
        return step

    wrap(monkeypatch, EDDP, "__call__", iterate)


def never_saturated(monkeypatch):
    monkeypatch.setattr(PointSet, "add", lambda points, point: None)


def biased_sampling(monkeypatch):
    wrap(monkeypatch, Family, "draw", lambda draw, family, n, uniform: draw(family, n, uniform**2))


def outcome_never_drawn(monkeypatch):
    wrap(monkeypatch, Family, "draw", lambda draw, family, n, uniform: draw(family, n, uniform / 2))


def backward_pass_over(chosen):
    def plant(monkeypatch):
        for name in ("ddp", "eddp", "sddp"):
            module = import_module(f"ddp_nb.methods.{name}")
            wrap(monkeypatch, module, "backward_pass", lambda f, trainer, p: f(trainer, p[chosen]))

    return plant


def edited(function, old, new):
    """The fault of writing `new` for `old` in the source of `function`."""

    def plant(monkeypatch):
        source = textwrap.dedent(inspect.getsource(function))
        assert source.count(old) == 1, f"{function.__name__} must contain `{old}` once."
        names = dict(function.__globals__)
        exec(source.replace(old, new), names)
        monkeypatch.setattr(function, "__code__", names[function.__name__].__code__)

    return plant


def old_cuts_dropped(monkeypatch):
    def add(original, trainer, node, *args):
        trainer.subproblems[node].cuts.count = 0
        original(trainer, node, *args)

    wrap(monkeypatch, passes, "add_cuts", add)


def deviation_over_l(original, sample):
    return original(sample)._replace(std=float(sample.std()))


def last_path_kept(monkeypatch):
    def iterate(original, method, trainer):
        method.best_cost = np.inf
        return original(method, trainer)

    wrap(monkeypatch, DDP, "__call__", iterate)


def kelley_asks_too_near(monkeypatch):
    def minimise(original, master, centre, *args):
        x, bound = original(master, centre, *args)
        return centre + 1e-6 * (x - centre), bound

    wrap(monkeypatch, notebook("kelley")["BoxMaster"], "minimise", minimise)


# For each notebook, or for one of its claims, a few of the runs that the notebook checks.
RUNS = {
    "kelley": lambda names: [*names["edge_cases"](), *list(names["bowls"]())[6:7]],
    "ddp": lambda names: names["ddp_runs"](count=2),
    "ddp.same_steps": lambda names: names["side_by_side"](seeds=[0]),
    "ddp.best_path": lambda names: range(3),
    "ddp.room_in_the_boxes": lambda names: [4],
    "eddp": lambda names: names["eddp_runs"](count=1),
    "eddp.same_steps_and_sets": lambda names: [0],
    "eddp.reported_epsilon": lambda names: [names["eddp_run"](names["ambush"](), 1)],
    "eddp.theorem_2": lambda names: [names["full_boxes"]()],
    "eddp.outcomes_take_turns": lambda names: [names["full_boxes"]()],
    "sddp": lambda names: names["lock_runs"](seeds=3),
    "sddp.lemma_11": lambda names: [100],
    "sddp.theorem_3": lambda names: [names["combination_runs"](side=3, outcomes=3, seeds=4)],
    "sddp.corollary_1": lambda names: [
        names["against_the_bound"](names["traced"](names["lock"](3, 2)), 0.2, seeds=2)
    ],
    "sddp.exponent_of_the_tail": lambda names: [1.2],
    "multipath": lambda names: [(names["examples"].reservoir(discount=0.9), 20)],
    "multipath.the_test": lambda names: [1, -1],
    "multipath.textbook_estimate": lambda names: [3],
}
FAULTS = {
    "a cut shifted up": (
        cuts_changed(shift=1e-3),
        ["ddp.lemma_1", "eddp.lemma_5"],
    ),
    "a cut shifted down": (cuts_changed(shift=-1e-3), ["ddp.lemma_3", "eddp.lemma_7"]),
    "a cut far too low": (
        cuts_changed(shift=-20),
        ["ddp.proposition_3", "ddp.theorem_1", "eddp.proposition_5"],
    ),
    "a stage gets no cuts": (
        backward_pass_over(slice(1, None)),
        ["ddp.proposition_2", "sddp.lemma_8"],
    ),
    "an outcome never drawn": (outcome_never_drawn, ["sddp.theorem_3", "sddp.corollary_1"]),
    "a cut far too high": (cuts_changed(shift=20), ["sddp.lemma_10"]),
    "a flipped slope": (cuts_changed(factor=-1), ["ddp.lemma_1", "eddp.lemma_5"]),
    "a slope far too steep": (cuts_changed(factor=100), ["ddp.lemma_2", "eddp.lemma_6"]),
    "a dropped discount": (discount_dropped, ["ddp.lemma_1", "eddp.lemma_5"]),
    "an undiscounted path": (discount_dropped_from_the_cost, ["ddp.lemma_4"]),
    "the nearest point": (nearest_point, ["eddp.proposition_4"]),
    "saturated too early": (saturated_too_early, ["eddp.proposition_4"]),
    "never saturated": (never_saturated, ["eddp.theorem_2"]),
    "biased sampling": (biased_sampling, ["sddp.lemma_9", "sddp.lemma_11", "multipath.coverage"]),
    "a timid step": (kelley_asks_too_near, ["kelley.proposition_1"]),
    "old cuts dropped": (old_cuts_dropped, ["ddp.lemma_1", "eddp.lemma_5"]),
    "a backward pass in forward order": (
        backward_pass_over(slice(None, None, -1)),
        ["ddp.backward_pass_touches", "ddp.same_steps", "eddp.lemma_5"],
    ),
    "the last path, not the best": (last_path_kept, ["ddp.best_path"]),
    "a threshold of 2 delta": (
        edited(furthest_candidate, "distance - delta", "distance - 2 * delta"),
        ["eddp.proposition_4", "eddp.stop_and_sets", "eddp.same_steps_and_sets"],
    ),
    "the wrong norm in the proven epsilon": (
        edited(accuracy, "np.abs(slopes) @ scale", "np.abs(slopes) * scale"),
        ["eddp.reported_epsilon"],
    ),
    "the wrong norm in the models' constant": (
        edited(model_lipschitz, ".sum(axis=1)", ""),
        ["ddp.proposition_2", "eddp.proposition_4"],
    ),
    "a stop at the near end": (
        edited(close_enough, "mean + estimate.half_width", "mean - estimate.half_width"),
        ["multipath.the_test"],
    ),
    "a contradiction overlooked": (
        edited(contradicts, "mean + estimate", "mean + 2 * estimate"),
        ["multipath.the_test"],
    ),
    "Kelley stops at 2 epsilon": (
        edited(kelley, "bound <= tolerance or", "bound <= 2 * tolerance or"),
        ["kelley.proposition_1"],
    ),
    "a deviation over L": (
        lambda monkeypatch: wrap(monkeypatch, Estimate, "of", deviation_over_l),
        ["multipath.textbook_estimate"],
    ),
    "a bound without the paths": (
        edited(iteration_bound, "points * n_bar(problem)", "points"),
        ["sddp.theorem_3"],
    ),
    "a quarter of the points": (
        edited(k_bar, "return total", "return total / 4"),
        ["ddp.theorem_1", "ddp.room_in_the_boxes", "eddp.theorem_2", "sddp.theorem_3"],
    ),
    "an epsilon that forgets later stages": (
        edited(epsilons, "* epsilon[n + 1]", "* 0"),
        ["ddp.theorem_1", "eddp.proposition_4", "eddp.reported_epsilon"],
    ),
    "a count of iterations that stands still": (
        edited(turn, "return iterations", "return 0"),
        ["eddp.outcomes_take_turns"],
    ),
    "a tail without its 2": (edited(tail_bound, "(2 * a)", "a"), ["sddp.exponent_of_the_tail"]),
}


def run_check(result):
    name, claim = result.split(".")
    names = notebook(name)
    check(names[claim], RUNS.get(result, RUNS[name])(names), at_least=1)


@pytest.mark.parametrize(
    ("fault", "result"), [(fault, result) for fault in FAULTS for result in FAULTS[fault][1]]
)
def test_a_named_check_catches_the_fault(fault, result, monkeypatch):
    FAULTS[fault][0](monkeypatch)
    with pytest.raises(Refuted, match=result.split(".")[1]):
        run_check(result)


@pytest.mark.parametrize("result", sorted({r for _, results in FAULTS.values() for r in results}))
def test_the_same_check_passes_without_a_fault(result):
    run_check(result)


def test_every_result_of_the_paper_is_refuted_by_some_fault():
    refuted = {result.split(".")[1] for _, results in FAULTS.values() for result in results}
    counts = {"lemma": 11, "proposition": 5, "theorem": 3, "corollary": 1}
    assert refuted >= {f"{kind}_{n + 1}" for kind, count in counts.items() for n in range(count)}
