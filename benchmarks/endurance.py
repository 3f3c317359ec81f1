"""A long run on brazil_12 must stay sound. Usage: python benchmarks/endurance.py [iterations]"""

import sys

import numpy as np
from problems import public

from ddp_nb import certify, sddp


def main(iterations=20_000):
    result = certify(sddp(public("brazil_12"), iterations=iterations, seed=0), time_limit=60)
    estimate = result.policy.simulate(10_000, seed=1, record=[]).estimate
    print(result, f"  simulated {estimate}", sep="\n")
    assert result.iterations == iterations
    assert np.all(np.diff([record.bound for record in result.history]) >= 0)
    assert result.bound <= min(result.interval[1], estimate.mean + 2 * estimate.half_width)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
