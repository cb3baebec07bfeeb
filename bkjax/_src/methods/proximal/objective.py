"""The two terms that a proximal method minimises: half the loss, and the mirror's penalty."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bkjax._src.core.inputs import one_number
from bkjax._src.core.vectors import norm, norms
from bkjax._src.losses.base import Loss
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart_penalty import penalty_of
from bkjax._src.mirrors.parts import Parts, by_part, named
from bkjax._src.problems.jacobian import Jacobian, OperatorJacobian
from bkjax._src.protocol.task import Task

_ROUGH_STEPS = 40
_HUBER = 1.345  # deviations, at which his loss is 95% as efficient as least squares


class Sample(NamedTuple):
    """The smooth term f = ½ s² Σ ρ(F / s) at a point, where s is the loss's scale."""

    x: Array
    gradient: Array
    misfit: Array  # √(2 f)
    scale: Array
    residual_norm: Array


class Evaluation(NamedTuple):
    sample: Sample
    comparable: Array  # the misfit at the scale of the sample before
    sizes: Array  # of every equation's residual, fitted or not


class Objective:
    """½ Σ ρ(Fᵢ(x)) + weight · R(x), for a task whose mirror has a penalty R.

    Here, and in all of this folder, x is in the penalty's basis.
    """

    def __init__(self, task: Task, least_scale: Array | float = 0.0) -> None:
        """`least_scale` is for a loss that takes its scale from the residuals."""
        penalty = penalty_of(task.mirror)
        if penalty is None:
            raise TypeError(
                f"ProximalGradient cannot use the mirror {named(task.mirror, _has_no_penalty)}, "
                "which has no penalty with a prox. Give it the methods penalty and prox, or use "
                "TotalVariation, LowRank, Simplex, or a Shrinkage such as Sparse or Box, which "
                "may be in a basis."
            )
        self.system, self.mirror, self.eps = task.system, task.mirror, task.eps
        self.penalty = penalty
        self.loss, self.m, self.dtype, self.least_scale = task.loss, task.m, task.dtype, least_scale

    def given(self, weight: Any) -> tuple[Array, np.ndarray]:
        """The user's weights as one array, with 0 for those to be chosen; and which those are."""
        pairs = list(zip(by_part(self.mirror, weight, "weight"), self.penalty.parts, strict=True))
        numbers = [one_number(0.0 if it is None else it, "weight") for it, _ in pairs]
        is_open = np.array([it is None and part.has_weight for it, part in pairs])
        if not isinstance(self.mirror, Parts):
            return jnp.asarray(numbers[0], self.dtype), is_open[0]
        return jnp.array(numbers, self.dtype), is_open

    @property
    def used(self) -> Array:
        return jnp.broadcast_to(self.loss.used_equations(), self.m)

    @property
    def rough_steps(self) -> int:
        """The first ones, on the loss's rough form, which leaves a poor start sooner."""
        return _ROUGH_STEPS * (type(self.loss).rough_residual is not Loss.rough_residual)

    def residual(self, x: Array) -> Array:
        return self.system.residual(self.penalty.decode(x))

    def linearize(self, x: Array) -> tuple[Array, Jacobian]:
        residual, jacobian = self.system.linearize(self.penalty.decode(x))
        push = lambda change: jacobian.matvec(self.penalty.decode(change))
        pull = lambda coefficients: self.penalty.encode(jacobian.rmatvec(coefficients))
        return residual, OperatorJacobian(push, pull, x, residual)

    def evaluate(
        self, x: Array, last_scale: Array, is_rough: Array, fitted: Array | None = None
    ) -> Evaluation:
        """One evaluation of F and one product with Jᵀ. `fitted` marks the equations that count."""
        residual, jacobian = self.linearize(x)
        only = lambda values: values if fitted is None else jnp.where(fitted, values, 0)
        scale = self.scale(residual)
        roots, slopes = self.terms(residual, scale, is_rough)
        misfit, residual_norm = norms(only(roots), residual)
        comparable = misfit
        if self.loss.has_scale:
            comparable = norm(only(self.terms(residual, last_scale, is_rough)[0]))
        sample = Sample(x, jacobian.rmatvec(only(slopes)), misfit, scale, residual_norm)
        return Evaluation(sample, comparable, self._sizes(residual))

    def _sizes(self, residual: Array) -> Array:
        """√ρ. A loss with a scale of its own would flatter a fit that shrinks it, so there |F|."""
        if self.loss.has_scale:
            return jnp.abs(self.loss.weights(jnp.zeros_like(residual)) * residual)
        return jnp.abs(self.loss.signed_roots(residual))

    def scale(self, residual: Array) -> Array:
        """The loss's scale. A penalty leaves few residuals at zero, so none count as fitted."""
        scale = self.loss.residual_scale(residual, jnp.zeros((), self.dtype))
        if not self.loss.has_scale:
            return scale
        # Where most equations hold exactly, rounding must not make outliers of the others.
        scale = jnp.maximum(scale, self.eps * jnp.max(self._sizes(residual)))
        return jnp.maximum(jnp.where(scale > 0, scale, 1), self.least_scale)

    def terms(self, residual: Array, scale: Array, is_rough: Array | bool) -> tuple[Array, Array]:
        """The signed root of each equation's cost, and the slope of half that cost.

        The rough form of a robust loss is Huber's. It is convex, so that no equation is set aside
        for good while x is still far off.
        """
        weights = self.loss.weights(residual / scale)
        roots = scale * self.loss.signed_roots(residual / scale)
        slopes = weights * (weights * residual)
        if self.loss.has_scale:
            weights = self.loss.weights(jnp.zeros_like(residual))
            clipped = jnp.clip(weighted := weights * residual, -_HUBER * scale, _HUBER * scale)
            rough = jnp.sqrt(jnp.abs(clipped)) * jnp.sqrt(jnp.abs(2 * weighted - clipped))
            rough, rough_slopes = jnp.sign(residual) * rough, weights * clipped
        elif (stand_in := self.loss.rough_residual(residual)) is not None:
            rough, rough_slopes = stand_in, weights * stand_in
        else:
            return roots, slopes
        return jnp.where(is_rough, rough, roots), jnp.where(is_rough, rough_slopes, slopes)


def _has_no_penalty(mirror: Mirror) -> bool:
    return penalty_of(mirror) is None
