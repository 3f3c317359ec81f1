"""Threads, and what a cluster costs."""

import pickle
import statistics

from problems import public
from speed import train

from ddp_nb import examples


def threads():
    cases = {
        "100 reservoirs, paths=1": (lambda: examples.hydrothermal(100), 1, 6),
        "conic, paths=8": (lambda: examples.nonlinear(3, 6, 20, kind="conic"), 8, 15),
        "brazil_120, paths=8": (lambda: public("brazil_120"), 8, 40),
        "brazil_120, paths=8, longer": (lambda: public("brazil_120"), 8, 160),
    }
    for name, (make, paths, iterations) in cases.items():
        problem, ratios = make(), []
        for _ in range(5 if iterations < 100 else 1):
            one, two = (train(problem, iterations, paths=paths, workers=n) for n in (1, 2))
            assert one.bound == two.bound
            ratios.append(one.seconds / two.seconds)
        yield {
            "problem": name,
            "iterations": iterations,
            "two threads against one": statistics.median(ratios),
            "least": min(ratios),
            "greatest": max(ratios),
        }


def cluster():
    """Two worker processes on this machine. The overhead is the time beyond half of the work."""
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as local, Client(local) as client:
        for reservoirs, paths, iterations in ((4, 8, 20), (30, 8, 6), (100, 8, 2)):
            problem, sizes, submit = examples.hydrothermal(reservoirs), [], client.submit
            alone, shared = (
                train(problem, iterations, paths=paths, workers=w) for w in (1, client)
            )
            assert alone.bound == shared.bound

            def spy(task, sizes=sizes, submit=submit, **options):
                sizes.append(len(pickle.dumps(task)))
                return submit(task, **options)

            client.submit = spy
            train(problem, 2, paths=paths, workers=client)
            client.submit = submit
            steps = iterations * (problem.stages - 1)
            yield {
                "problem": f"{reservoirs} reservoirs, paths={paths}",
                "work per step, ms": 1e3 * alone.seconds / steps,
                "overhead per step, ms": 1e3 * (shared.seconds - alone.seconds / 2) / steps,
                "typical task, kB": statistics.median(sizes) / 1e3,
                "two workers against one process": alone.seconds / shared.seconds,
            }
