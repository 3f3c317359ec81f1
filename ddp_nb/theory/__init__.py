"""The paper's constants and bounds for a given problem, and exact value functions of small ones."""

from .bounds import epsilons, iteration_bound, k_bar, n_bar, tail_bound
from .constants import diameters, model_lipschitz
from .exact import lipschitz, value_functions

__all__ = [
    "diameters",
    "epsilons",
    "iteration_bound",
    "k_bar",
    "lipschitz",
    "model_lipschitz",
    "n_bar",
    "tail_bound",
    "value_functions",
]
