"""Implicit derivatives: those that keep `∇L`, `λ g` and `A x - b` unchanged."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxipm._convex.linalg import factor
from jaxipm._convex.path import select
from jaxipm._convex.problem import Point, Problem
from jaxipm._xla.context import rule


def attach(
    problem: Problem, point: Point, kept: Array, ridge: Array, solved: Array
) -> tuple[Point, Array]:
    """Return `point` and the objective there as functions of `problem`, constant unless `solved`.

    A failed member's derivatives may be NaN. One `where` on each side stops them in either mode,
    before `vmap` can add them to a shared parameter's.
    """

    def gate(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer) or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return jnp.where(solved, leaf, lax.stop_gradient(leaf))

    result = _solution(jax.tree.map(gate, problem), point, kept, ridge)
    return select(solved, result, lax.stop_gradient(result))


@jax.custom_jvp
def _solution(problem: Problem, point: Point, kept: Array, ridge: Array) -> tuple[Point, Array]:
    return point, problem(point.x)[0]


@rule
@jax.default_matmul_precision("highest")
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, _, kept, ridge = primals
    point, fun = _solution(*primals)  # Through the rule again, for higher orders.
    z = jnp.concatenate([point.x, point.lam, point.nu])
    cuts = [point.x.size, point.x.size + point.lam.size]

    def conditions(problem: Problem, z: Array) -> tuple[Array, Array]:
        x, lam, nu = jnp.split(z, cuts)
        value, slope = jax.value_and_grad(problem.lagrangian)(x, lam, nu)
        return jnp.concatenate([slope, lam * problem(x)[1], problem.A @ x - problem.b]), value

    # Leaves that do not move stay out of the JVP, where a zero times an infinite slope is NaN.
    leaves, tree = jax.tree.flatten(problem)
    moves = jax.tree.leaves(tangents[0])
    moving = {i: move for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)}

    def by_leaves(moved: dict[int, Array]) -> tuple[Array, Array]:
        merged = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return conditions(jax.tree.unflatten(tree, merged), z)

    # The envelope theorem: the optimum moves as the Lagrangian does, with no linear solve.
    _, (change, dfun) = jax.jvp(by_leaves, ({i: leaves[i] for i in moving},), (moving,))

    # In the variables `dλ/λ` the matrix is the symmetric one of a Newton step. The ridge picks
    # the smallest change where the minimizer is not unique.
    fixed, at = lax.stop_gradient((problem, point))
    H = jax.hessian(fixed.lagrangian)(at.x, at.lam, at.nu) + jnp.diag(ridge)
    J = jax.jacfwd(fixed)(at.x)[1]
    solve = factor(H, at.lam[:, None] * J, at.lam * -fixed(at.x)[1], fixed.A, kept)
    units = jnp.concatenate([jnp.ones_like(at.x), at.lam, jnp.ones_like(at.nu)])
    dz = lax.custom_linear_solve(
        lambda dz: jax.jvp(lambda z: conditions(problem, z)[0], (z,), (dz,))[1],
        -change,
        solve=lambda _, rhs: units * solve(rhs),
        transpose_solve=lambda _, rhs: solve(units * rhs),
    )
    return (point, fun), (Point(*jnp.split(dz, cuts)), dfun)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)
