"""The two terms that a proximal method minimises: half the loss, and the mirror's penalty."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import norm, norms
from bkjax._src.losses.base import Loss
from bkjax._src.methods.task import Task
from bkjax._src.mirrors.penalty import penalty_of
from bkjax._src.problems.jacobian import Jacobian, OperatorJacobian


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

    def __init__(self, task: Task) -> None:
        penalty = penalty_of(task.mirror)
        if penalty is None:
            raise TypeError(
                f"ProximalGradient cannot use the mirror {type(task.mirror).__name__}, which has "
                "no penalty with a prox. Use TotalVariation, or a Shrinkage such as Sparse or Box, "
                "which may be in a basis."
            )
        self.system, self.penalty, self.eps = task.system, penalty, task.eps
        self.loss, self.m, self.dtype = task.loss, task.m, task.dtype

    @property
    def used(self) -> Array:
        return jnp.broadcast_to(self.loss.used_equations(), self.m)

    @property
    def has_rough_form(self) -> bool:
        return type(self.loss).rough_residual is not Loss.rough_residual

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
        return jnp.where(scale > 0, scale, 1)

    def terms(self, residual: Array, scale: Array, is_rough: Array | bool) -> tuple[Array, Array]:
        """The signed root of each equation's cost, and the slope of half that cost."""
        weights = self.loss.weights(residual / scale)
        roots = scale * self.loss.signed_roots(residual / scale)
        slopes = weights * (weights * residual)
        rough = self.loss.rough_residual(residual / scale)
        if rough is None:
            return roots, slopes
        rough *= scale
        return jnp.where(is_rough, rough, roots), jnp.where(is_rough, weights * rough, slopes)

    def probe(self, x: Array) -> tuple[Array, Array]:
        """The rms of the gradient that noise of size 1 would cause at x, and the rms of the data.

        The size of the data is that of the residual, and of the part that x explains already.
        Free entries count only if F sees no others. Both are 0 if F or J is not finite.
        """
        residual, jacobian = self.linearize(x)
        scale = self.scale(residual)
        noise = self.loss.weights(residual / scale) * hash_uniform((self.m,), self.dtype)
        pulls, is_free = jacobian.rmatvec(noise), self.penalty.is_free
        counts = jnp.broadcast_to(~is_free | jnp.all(is_free | (pulls == 0)), x.shape)
        response, length = norms(counts * pulls, counts * x)
        gain = response / jnp.sqrt(jnp.sum(counts, dtype=self.dtype))
        misfit = norm(self.terms(residual, scale, True)[0])
        data = jnp.hypot(misfit, gain * length) / self.m**0.5
        return jnp.where(data < jnp.inf, gain, 0), jnp.where(data < jnp.inf, data, 0)
