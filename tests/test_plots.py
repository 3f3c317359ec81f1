"""Every plot draws, on the axes that it is given, whatever the names and the bounds."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from ddp_nb import ModelError, Problem, examples, extensive, sddp


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def awkward(stage):
    x, y = (stage.state(name, initial=1, lower=0) for name in ("$_{$", "_in $^$"))
    stage.subject_to(x.now <= x.before + stage.noise("gain", [0, 1]), y.now == y.before)
    stage.maximize(x.now + y.now)


def test_awkward_names_and_open_ranges(ax):
    result = sddp(Problem(awkward, 3), seed=0)
    paths = result.policy.simulate(50, seed=0)
    for draw in (
        result.plot,
        paths.plot_totals,
        lambda ax: paths.plot("$_{$", ax),
        lambda ax: paths.plot("marginal__in $^$", ax),
        lambda ax: result.policy.plot(2, "_in $^$", ax=ax),
        lambda ax: result.policy.plot(1, ax=ax),
    ):
        ax.clear()
        assert draw(ax) is ax
        ax.figure.canvas.draw()


def test_a_fan_shows_the_quantiles_of_each_entry(ax):
    paths = sddp(examples.inventory(), seed=0, iterations=3).policy.simulate(40, seed=0)
    medians = [line.get_ydata() for line in paths.plot("stock", ax).lines]
    assert np.allclose(medians, np.median(paths["stock"], axis=0).T)
    with pytest.raises(ModelError, match="not recorded"):
        paths.plot("stocks")


def test_results_without_a_history_or_a_second_side(ax):
    exact = extensive(examples.reservoir())
    low, high = exact.plot(ax).get_ylim()
    assert low < exact.bound < high
    result = sddp(examples.inventory(), seed=0, iterations=4)
    low, high = result.plot().get_ylim()
    assert result.interval[1] == np.inf and low < result.bound < high < np.inf
