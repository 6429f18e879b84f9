"""SciPy's `linprog` interface."""

from jaxipm._linprog.call import linprog

__all__ = ["linprog"]
