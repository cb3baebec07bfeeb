"""A problem as methods see it: flat unknowns, flat real equations, and a Jacobian."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bkjax._src.core.layout import Layout
from bkjax._src.core.vectors import all_finite, take
from bkjax._src.problems.base import Problem
from bkjax._src.problems.jacobian import DenseJacobian, Jacobian, OperatorJacobian
from bkjax._src.problems.split import take_blocks

JacobianMode = Literal["auto", "jacfwd", "jacrev", "matrix-free"]
Products = Literal["one", "some", "many"]


class System:
    """Flattens `problem` by `layout`. A complex equation becomes its real and imaginary parts."""

    def __init__(self, problem: Problem, layout: Layout, mode: JacobianMode = "auto") -> None:
        self.problem = problem
        self.layout = layout
        self.mode = mode
        self.used: Array | None = None
        self.link: Callable[[Array], Array] | None = None  # from the values of F to the residual
        self._x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def using(self, used: Array | bool, link: Callable[[Array], Array] | None = None) -> "System":
        """The system with 0 for each other equation and its derivative, even in place of NaN."""
        system = copy.copy(self)
        system.used, system.link = jnp.asarray(used) if jnp.ndim(used) else None, link
        return system

    def residual(self, x: Array) -> Array:
        values = self._flatten(self.problem.residual(self.layout.unflatten(x)))
        return values if self.link is None else self.link(values)

    def _flatten(self, values: Any) -> Array:
        parts = []
        for leaf in jax.tree.leaves(values):
            if jnp.result_type(leaf) == np.bool_:
                raise TypeError("F returned booleans; for an equation a == b, return a - b")
            parts += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        flat = jnp.concatenate([jnp.ravel(part).astype(self.layout.real_dtype) for part in parts])
        return flat if self.used is None else jnp.where(self.used, flat, 0)

    @functools.cached_property
    def _outputs(self) -> Layout:
        if (values := self.problem.values_like()) is not None:
            return Layout.of(values)
        return Layout.of(_evaluate.eval_shape(self.problem, self._x, layout=self.layout))

    @functools.cached_property
    def _sources(self) -> np.ndarray:
        """For each real equation, its place among the flattened values of F."""
        sizes = [math.prod(shape) for shape in self._outputs.shapes]
        leaves = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        copies = (1 + (dtype.kind == "c") for dtype in self._outputs.dtypes)
        return np.concatenate([np.tile(*pair) for pair in zip(leaves, copies, strict=True)])

    @functools.cached_property
    def part_sizes(self) -> list[int]:
        """The lengths of the flat F's pieces: one for a real leaf, and two for a complex one."""
        leaves = zip(self._outputs.shapes, self._outputs.dtypes, strict=True)
        return [math.prod(shape) for shape, dtype in leaves for _ in range(1 + (dtype.kind == "c"))]

    @property
    def equations(self) -> int:
        """m, the number of real equations."""
        return sum(self.part_sizes)

    @property
    def unknowns(self) -> int:
        """n, the number of real unknowns."""
        return self.layout.size * (2 if self.layout.dtype.kind == "c" else 1)

    def spread(self, parameter: Any, name: str) -> Array:
        """One value for each real equation, from a parameter that broadcasts to F."""
        values = self._outputs.spread(parameter, name, of="F").astype(self.layout.real_dtype)
        is_real = self.equations == self._outputs.size
        return values if is_real or not values.ndim else values[self._sources]

    def source_of(self, equation: Array) -> Array:
        """A real equation's place among the flattened values of F. −1 stays −1."""
        if self.equations == self._outputs.size:
            return equation
        return jnp.where(equation < 0, equation, jnp.asarray(self._sources, "int32")[equation])

    def mark(self, flags: Array) -> Any:
        """Booleans shaped like F: true where a real equation of that value is flagged."""
        marks = jnp.zeros(self._outputs.size, bool).at[self._sources].max(flags)
        dtypes = (np.dtype(bool),) * len(self._outputs.dtypes)
        return dataclasses.replace(self._outputs, dtypes=dtypes).unflatten(marks)

    def linearize(self, x: Array, *, products: Products = "some") -> tuple[Array, Jacobian]:
        """The residual and the Jacobian at x, for so many `products` with J.

        For many, a small Jacobian is worth forming in the mode "auto".
        """
        mode = self.mode
        if mode == "auto":
            fast = None if self.link else self.problem.linearize(x)
            if fast is not None:
                return self._masked(*fast)
            if not self.has_reverse_mode:
                mode = "jacfwd"
            elif products == "many" and self._is_small:
                mode = "jacfwd" if self._has_forward_mode else "jacrev"
        if mode == "jacfwd":
            return self._forward(x)
        residual, pullback = jax.vjp(self.residual, x)

        def push(change: Array) -> Array:
            if products == "one" and self._has_forward_mode:  # the other way may copy F's data
                return jax.jvp(self.residual, (x,), (change,))[1]
            # Transposing the VJP reuses its saved values, and serves a custom_vjp as well.
            return jax.vjp(pullback, jnp.zeros_like(residual))[1]((change,))[0]

        back = pullback if self.used is None else _past_ignored_nans(pullback, push, x)

        def pull(coefficients: Array) -> Array:
            # JAX's cotangent is the conjugate of the gradient.
            return jnp.conj(back(coefficients)[0])

        if mode == "jacrev":
            rows = jax.vmap(pull)(jnp.eye(residual.size, dtype=residual.dtype))
            return residual, DenseJacobian(rows)

        jacobian = OperatorJacobian(push, pull, x, residual)

        def gather(places: Array, changes: Array) -> Array:
            fast = None
            if self._has_forward_mode and not self.link:
                fast = self.problem.jacobian_columns(self.layout.unflatten(x), places)
            if fast is None:
                return jacobian.columns(places, changes)
            return changes[:, None] * jax.vmap(self._flatten)(fast)

        return residual, dataclasses.replace(jacobian, gather=gather)

    def linearize_rows(self, x: Array, rows: Array, most: int) -> tuple[Array, Jacobian]:
        """The same for these equations alone. They lie in no more than `most` blocks."""
        split = self.problem.as_blocks()
        # Each piece of the flat F runs over all blocks, and holds so many equations of each.
        widths = np.array(self.part_sizes, "int32") // split.blocks
        ends = np.cumsum(widths, dtype="int32")
        piece = jnp.searchsorted(split.blocks * ends[:-1], rows, "right", method="compare_all")
        width, before = (take(jnp.asarray(values), piece) for values in (widths, ends - widths))
        blocks, offsets = jnp.divmod(rows - split.blocks * before, width)
        slots = jnp.arange(most)
        if most < rows.size:
            blocks, slots = jnp.unique(blocks, return_inverse=True, size=most)
        part = System(split.part(take_blocks(split.data, blocks)), self.layout, self.mode)
        places = most * before + slots * width + offsets
        if self.used is not None:
            part = part.using(jnp.zeros(part.equations, bool).at[places].set(self.used[rows]))
        residual, jacobian = part.linearize(x)
        if residual.size != most * ends[-1]:
            name = type(self.problem).__name__
            raise TypeError(f"{name} has other equations than its rows; use bkjax.Blocks")
        if ends[-1] == 1:
            return residual, jacobian
        push = lambda change: jacobian.matvec(change)[places]
        pull = lambda values: jacobian.rmatvec(jnp.zeros_like(residual).at[places].set(values))
        return residual[places], OperatorJacobian(push, pull, x, residual[places])

    def _masked(self, residual: Array, jacobian: Jacobian) -> tuple[Array, Jacobian]:
        if self.used is None:
            return residual, jacobian
        if isinstance(jacobian, DenseJacobian):
            matrix = jnp.where(self.used[:, None], jacobian.matrix, 0)
            jacobian = DenseJacobian(matrix, jnp.where(self.used, jacobian.factors, 0))
        return jnp.where(self.used, residual, 0), jacobian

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


class WeightedSystem(System):
    """`system`, with each equation multiplied by a factor."""

    def __init__(self, system: System, factors: Array) -> None:
        super().__init__(system.problem, system.layout, system.mode)
        self.factors, self.used = factors, system.used

    def linearize(self, x: Array, *, products: Products = "some") -> tuple[Array, Jacobian]:
        residual, jacobian = super().linearize(x, products=products)
        return self.factors * residual, jacobian.scale_rows(self.factors)

    def linearize_rows(self, x: Array, rows: Array, most: int) -> tuple[Array, Jacobian]:
        residual, jacobian = super().linearize_rows(x, rows, most)
        return self.factors[rows] * residual, jacobian.scale_rows(self.factors[rows])


def _past_ignored_nans(pullback: Any, push: Callable[[Array], Array], x: Array) -> Any:
    """`pullback`, made safe from NaN that only the ignored equations hold.

    Going backward, their 0 · NaN spreads to the whole gradient, but going forward it stays in its
    own equation. So if only the backward product has NaN, the saved values are cleared of it.
    """

    def clear(leaf: Any) -> Any:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.where(jnp.isfinite(leaf), leaf, 1) if is_float else leaf  # it may divide

    image = push(jnp.ones_like(x))
    is_tainted = all_finite(image) & ~all_finite(pullback(jnp.zeros_like(image)))
    cleared = lambda coefficients: jax.tree.map(clear, pullback)(coefficients)
    return functools.partial(lax.cond, is_tainted, cleared, lambda values: pullback(values))


@functools.partial(jax.jit, static_argnames="layout")  # so that its trace is remembered
def _evaluate(problem: Problem, x: Array, layout: Layout) -> Any:
    return problem.residual(layout.unflatten(x))
