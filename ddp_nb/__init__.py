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
__all__ = list(_HOME)

if TYPE_CHECKING:
    pass


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'ddp_nb' has no attribute {name!r}")
    return getattr(import_module(f"ddp_nb.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
