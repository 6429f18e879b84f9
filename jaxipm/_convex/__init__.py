"""The barrier method for smooth convex problems. It shares no numerics with the LP solver."""

from jaxipm._convex.minimize import BarrierSolution, barrier_minimize

__all__ = ["BarrierSolution", "barrier_minimize"]
