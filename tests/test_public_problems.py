"""Public problems against their published or independently computed values."""

import pytest

from ddp_nb import certify, eddp, read, sddp


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("brazil/brazil_3.sof.json.gz", 767743.246),
        ("nz/nz_20_known.sof.json.gz", 128_312_101.5),
        ("sof/news_vendor.sof.json", 5),
        ("sof/electric.sof.json", 381.853333),
        ("msplib/electric.problem.json", 381.853333),
        ("msplib/hydro_thermal.problem.json", 8333.333333),
        ("msplib/(06_0)_100.problem.json", 109678.3525),
        ("msplib/(06_8)_100.problem.json", 57520861.40),
        ("msplib/(07_0)_D.problem.json", 1.514084643),
        ("msplib/(07_4)_D.problem.json", 33.22464763),
    ],
)
def test_known_optima(data, name, optimum):
    problem = read(data / name)
    result = sddp(problem, seed=0, gap=1e-6)
    assert result.status == "optimal" and result.bound == pytest.approx(optimum, rel=1e-6)
    assert eddp(problem, delta=0, iterations=200).bound == pytest.approx(optimum, rel=1e-6)


def test_a_bound_that_is_exact_at_once(data):
    result = sddp(read(data / "msplib/(14_0)_50.problem.json"), seed=0, gap=0.005)
    assert result.status == "optimal" and result.bound == pytest.approx(210)


@pytest.mark.parametrize(("name", "bound"), [("grid118_lp", 2_569_830), ("grid118_qp", 2_170_110)])
def test_networks_reach_the_bounds_of_other_solvers(data, name, bound):
    """Those of 100 iterations on HiGHS and on Clarabel. Other paths move them in the fourth digit."""
    result = sddp(read(data / f"grid/{name}.sof.json.gz"), iterations=100, seed=0)
    assert result.bound == pytest.approx(bound, rel=1e-3) and result.handovers == 0


def test_brazil_12(data):
    result = certify(sddp(read(data / "brazil/brazil_12.sof.json.gz"), iterations=500, seed=0))
    assert result.bound == pytest.approx(16.71e6, rel=0.003) and result.handovers == 0
    assert result.interval[1] > 16_915_239 and result.gap < 0.06


@pytest.mark.parametrize(
    ("name", "iterations", "at_least"),
    [
        ("msplib/(11_0)_1.problem.json", 60, 238.09e6),
        ("msplib/(20_0)_100.problem.json", 174, 154.81),
        ("brazil/brazil_120.sof.json.gz", 100, 170e6),
    ],
)
def test_long_horizons(data, name, iterations, at_least):
    result = sddp(read(data / name), iterations=iterations, seed=0)
    estimate = result.policy.simulate(200, seed=0, record=[]).estimate
    assert at_least <= result.bound <= estimate.mean + 2 * estimate.half_width


def test_a_markov_lattice_trains(data):
    result = sddp(read(data / "msplib/(17_0)_100.problem.json"), iterations=12, seed=0)
    estimate = result.policy.simulate(100, seed=0, record=[]).estimate
    assert (
        result.history[0].bound > 2 * result.bound
        and result.bound >= estimate.mean - 2 * estimate.half_width
    )
