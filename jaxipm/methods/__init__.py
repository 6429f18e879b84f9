"""Interior-point methods, for `solve(lp, method=...)`."""

from jaxipm.methods._predictor_corrector import PredictorCorrector

__all__ = ["PredictorCorrector"]
