"""SciPy's `linprog` interface."""

from jaxipm._linprog.linprog import linprog

__all__ = ["linprog"]
