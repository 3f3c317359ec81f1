"""One seed gives one result, whoever does the work."""

import os
import signal

import pytest
from distributed import Client, LocalCluster

from ddp_nb import AVaR, Problem, certify, eddp, examples, sddp
from ddp_nb.subproblems.cluster import Cluster
from ddp_nb.subproblems.routine import Routine, Routines


def everything(result):
    pools = [stage.cuts for stage in result.policy._policy_graph.subproblems]
    return (
        [record.bound for record in result.history],
        result.interval,
        [record.estimate for record in result.history],  # the closing one is cut short by the clock
        [p.table.tobytes() for p in pools],
    )


RUNS = {
    "paths": lambda **o: sddp(examples.hydrothermal(3, 4, 60), paths=5, iterations=8, seed=1, **o),
    "outcomes": lambda **o: sddp(
        examples.hydrothermal(100, 5, 40), paths=2, iterations=2, seed=0, **o
    ),
    "highs": lambda **o: sddp(
        examples.hydrothermal(2, 4, 41), paths=2, iterations=3, seed=1, engine="highs", **o
    ),
    "conic": lambda **o: sddp(
        examples.nonlinear(2, 3, 40, kind="conic", risk=AVaR(0.5)), iterations=2, seed=1, **o
    ),
    "eddp": lambda **o: certify(eddp(examples.inventory(2, 5, 40), iterations=4, **o), **o),
}


def bidder(stage):
    """Regimes that share a solver, and a last stage that cuts states off."""
    stock = stage.state("stock", 2, initial=3, lower=4 * (stage.t == 12), upper=9)
    bought = stage.control("bought", 2, lower=0, upper=3)
    stage.subject_to(stock.now == stock.before + bought - stage.noise("demand", [0.5, 1, 2, 2.5]))
    stage.minimize((2 + stage.regime + stage.t % 3) * bought.sum() + 0.1 * stock.now[0])


REGIMES = [[[1.0]], [[0.5, 0.3, 0.2]], *[[[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]]] * 10]
ROUTINE = {
    "regimes": lambda **o: sddp(
        Problem(bidder, 12, markov=REGIMES), paths=12, iterations=6, seed=0, **o
    ),
    "dormant": lambda **o: sddp(
        examples.hydrothermal(2, 6, 20), paths=8, iterations=40, seed=0, **o
    ),
    "tangents": lambda **o: sddp(
        examples.nonlinear(2, 6, 20, kind="conic"), paths=4, iterations=6, seed=0, **o
    ),
}


@pytest.mark.parametrize("run", ROUTINE)
def test_a_routine_gives_what_jobs_would(run, monkeypatch):
    asked, solve = [], Routine.solve
    monkeypatch.setattr(Routine, "solve", lambda *given: asked.append(1) or solve(*given))
    by_routine = [everything(ROUTINE[run](workers=count)) for count in (1, 2)]
    assert asked
    monkeypatch.setattr(Routines, "get", lambda *_: None)
    assert by_routine == [everything(ROUTINE[run]())] * 2


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("run", RUNS)
def test_threads_and_a_cluster_give_the_one_core_result(run, client):
    alone = everything(RUNS[run]())
    for workers in (2, 4, client):
        assert everything(RUNS[run](workers=workers)) == alone


def test_programs_travel_once_and_then_only_new_cuts(client, monkeypatch):
    parcels, submit = [], client.submit

    def spy(task, **options):
        parcels.extend(task.parcels)
        return submit(task, **options)

    monkeypatch.setattr(client, "submit", spy)
    result = RUNS["paths"](workers=client)
    cuts = sum(len(stage.cuts) for stage in result.policy._policy_graph.subproblems)
    assert len(parcels) > 30 and sum(parcel.solver is not None for parcel in parcels) <= 2 * 4
    assert sum(parcel.request.future.table.shape[1] for parcel in parcels) <= 2 * cuts
    assert (
        result.policy.simulate(500, seed=0, workers=client).mean
        == result.policy.simulate(500, seed=0).mean
    )


def test_killing_a_worker_loses_nothing(client, monkeypatch):
    surveys, survey = [], Cluster._survey
    monkeypatch.setattr(Cluster, "_survey", lambda self: surveys.append(survey(self)))
    victim = next(iter(client.run(os.getpid).values()))
    result = RUNS["paths"](
        workers=client,
        callback=lambda record: record.iteration == 3 and os.kill(victim, signal.SIGKILL),
    )
    assert len(surveys) > 1  # the loss was noticed
    assert everything(result) == everything(RUNS["paths"]())
