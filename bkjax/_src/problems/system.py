"""A problem as methods see it: flat unknowns, flat real equations, and a Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core.layout import Layout
from bkjax._src.problems.base import Problem
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian, OperatorJacobian

JacobianMode = Literal["auto", "jacfwd", "jacrev", "matrix-free"]


class System:
    """Flattens `problem` by `layout`. A complex equation becomes its real and imaginary parts."""

    def __init__(self, problem: Problem, layout: Layout, mode: JacobianMode = "auto") -> None:
        self.problem = problem
        self.layout = layout
        self.mode = mode
        self._x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def residual(self, x: Array) -> Array:
        parts = []
        for leaf in jax.tree.leaves(self.problem.residual(self.layout.unflatten(x))):
            if jnp.result_type(leaf) == np.bool_:
                raise TypeError("F returned booleans; for an equation a == b, return a - b")
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        return jnp.concatenate([jnp.ravel(part).astype(self.layout.real_dtype) for part in parts])

    @functools.cached_property
    def equations(self) -> int:
        """m, the number of real equations."""
        return jax.eval_shape(self.residual, self._x).size

    def linearize(self, x: Array, *, prefer_dense: bool = False) -> tuple[Array, Jacobian]:
        """The residual and the Jacobian at x.

        `prefer_dense` says that many products will follow, so that in the mode "auto" a small
        Jacobian is worth forming.
        """
        mode = self.mode
        if mode == "auto":
            fast = self.problem.linearize(x)
            if fast is not None:
                return fast
            if not self.has_reverse_mode:
                mode = "jacfwd"
            elif prefer_dense and self._is_small:
                mode = "jacfwd" if self._has_forward_mode else "jacrev"
        if mode == "jacfwd":
            return self._forward(x)
        residual, pullback = jax.vjp(self.residual, x)

        def pull(coefficients: Array) -> Array:
            # JAX's cotangent is the conjugate of the gradient.
            return jnp.conj(pullback(coefficients)[0])

        if mode == "jacrev":
            rows = jax.vmap(pull)(jnp.eye(residual.size, dtype=residual.dtype))
            return residual, DenseJacobian(rows)

        def push(change: Array) -> Array:
            # Transposing the VJP reuses its saved values, and serves a custom_vjp as well.
            return jax.vjp(pullback, jnp.zeros_like(residual))[1]((change,))[0]

        return residual, OperatorJacobian(push, pull, x, residual)

    def _forward(self, x: Array) -> tuple[Array, Jacobian]:
        def twice(x: Array) -> tuple[Array, Array]:
            return (self.residual(x),) * 2

        if not jnp.iscomplexobj(x):
            matrix, residual = jax.jacfwd(twice, has_aux=True)(x)
            return residual, DenseJacobian(matrix)
        by_parts = jax.jacfwd(lambda re, im: twice(re + 1j * im), argnums=(0, 1), has_aux=True)
        (by_real, by_imag), residual = by_parts(x.real, x.imag)
        return residual, DenseJacobian(by_real + 1j * by_imag)

    @property
    def _is_small(self) -> bool:
        return self.layout.size <= 128 and self.layout.size * self.equations <= 2**22

    @functools.cached_property
    def _has_forward_mode(self) -> bool:
        """False for an F with a `custom_vjp`, such as an adjoint ODE solver."""
        return self._traces(lambda x: self._forward(x)[0], TypeError)

    @functools.cached_property
    def has_reverse_mode(self) -> bool:
        """False for an F with a `lax.while_loop`."""
        return self._traces(jax.grad(lambda x: jnp.sum(self.residual(x))), ValueError)

    def _traces(self, function: Callable[[Array], Any], refusal: type[Exception]) -> bool:
        try:
            jax.eval_shape(function, self._x)
        except refusal:
            return False
        return True
