"""Compile the numba kernel into its cache, by solving a small problem."""

from ddp_nb import examples, sddp

sddp(examples.reservoir(), iterations=2, seed=0, engine="simplex", progress=False)
