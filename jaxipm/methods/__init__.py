"""Interior-point methods, for `solve(lp, method=...)`.

In their descriptions `s` are the slacks of all inequalities and finite bounds, `z` are their duals,
`n` is their number, and `μ = s·z / n`.
"""

from jaxipm.methods._affine_scaling import AffineScaling
from jaxipm.methods._alternating_potential import AlternatingPotential
from jaxipm.methods._path_following import PathFollowing
from jaxipm.methods._potential_reduction import PotentialReduction
from jaxipm.methods._predictor_corrector import PredictorCorrector
from jaxipm.methods._primal_barrier import PrimalBarrier
from jaxipm.methods._primal_dual_barrier import PrimalDualBarrier
from jaxipm.methods._renegar_barrier import RenegarBarrier
from jaxipm.methods._short_step import ShortStep

__all__ = [
    "AffineScaling",
    "AlternatingPotential",
    "PathFollowing",
    "PotentialReduction",
    "PredictorCorrector",
    "PrimalBarrier",
    "PrimalDualBarrier",
    "RenegarBarrier",
    "ShortStep",
]
