"""Multistage stochastic optimisation by dual dynamic programming."""

__version__ = "0.1.0"

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each public name is imported on first use, so `ddp-nb --help` loads no solver.
_MODULES = {
    "core.errors": (
        "DDPError",
        "ModelError",
        "InfeasibleError",
        "UnboundedError",
        "SolverError",
        "FileFormatError",
    ),
    "core.risk": ("AVaR", "WorstCase", "Entropic"),
    "model.problem": ("Problem",),
    "model.markov": ("fit_markov",),
    "formats.read": ("read",),
    "formats.write": ("write",),
    "policy.policy": ("Policy",),
    "methods.result": ("Result",),
    "methods.kelley": ("kelley",),
    "methods.ddp": ("ddp",),
    "methods.eddp": ("eddp",),
    "methods.sddp": ("sddp",),
    "methods.extensive": ("extensive",),
    "methods.certify": ("certify",),
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
_SUBMODULES = ("examples", "theory")

# Written out, because type checkers and editors read this list without running the module.
__all__ = [
    "AVaR",
    "DDPError",
    "Entropic",
    "FileFormatError",
    "InfeasibleError",
    "ModelError",
    "Policy",
    "Problem",
    "Result",
    "SolverError",
    "UnboundedError",
    "WorstCase",
    "certify",
    "ddp",
    "eddp",
    "extensive",
    "fit_markov",
    "kelley",
    "read",
    "sddp",
    "write",
]

if TYPE_CHECKING:
    from . import examples as examples
    from . import theory as theory
    from .core.errors import (
        DDPError,
        FileFormatError,
        InfeasibleError,
        ModelError,
        SolverError,
        UnboundedError,
    )
    from .core.risk import AVaR, Entropic, WorstCase
    from .formats.read import read
    from .formats.write import write
    from .methods.certify import certify
    from .methods.ddp import ddp
    from .methods.eddp import eddp
    from .methods.extensive import extensive
    from .methods.kelley import kelley
    from .methods.result import Result
    from .methods.sddp import sddp
    from .model.markov import fit_markov
    from .model.problem import Problem
    from .policy.policy import Policy
else:  # hidden from type checkers, so that they still catch a misspelt name

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f"ddp_nb.{name}")
        if name not in _HOME:
            raise AttributeError(f"module 'ddp_nb' has no attribute {name!r}")
        return getattr(import_module(f"ddp_nb.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES, "__version__"])
