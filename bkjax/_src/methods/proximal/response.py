"""How the gradient answers to noise in the equations, which sets the scale of each weight."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.probes import hash_uniform
from bkjax._src.core.vectors import divide, norm
from bkjax._src.methods.proximal.objective import Objective
from bkjax._src.mirrors.penalty import Penalty
from bkjax._src.verdicts.witness import gauss_newton

_FREE_TURNS = 4  # to fit the levels and the intercepts. With more, the path only starts higher


class Response(NamedTuple):
    """To noise of size 1. In each part, free entries count only if F sees no others."""

    pulls: Array  # one draw of it
    gain: Array  # its rms in each part, or 0 if F or J is not finite

    @classmethod
    def at(cls, objective: Objective, x: Array) -> "Response":
        residual, jacobian = objective.linearize(x)
        weights = objective.loss.weights(residual / objective.scale(residual))
        pulls = jacobian.rmatvec(weights * hash_uniform((objective.m,), objective.dtype))
        gain = objective.penalty.each(_rms, pulls)
        return cls(pulls, jnp.where(gain < jnp.inf, gain, 0))

    def unit(self, objective: Objective, noise: Array) -> Array:
        """The weight at which the penalty pulls as hard as noise of this size does."""
        strength = objective.penalty.strength(self.pulls, divide(noise, self.gain))
        return divide(self.gain * noise, strength)

    def data(self, objective: Objective, x: Array) -> Array:
        """The rms of the residual, and of what x explains already, without what is free.

        So no offset of the data counts. It is 0 if F or J is not finite.
        """
        penalty, (residual, jacobian) = objective.penalty, objective.linearize(x)
        scale = objective.scale(residual)
        roots = objective.terms(residual, scale, not objective.loss.has_scale)[0]
        if objective.loss.has_scale:  # a black background must not make outliers of all the rest
            sizes = jnp.abs(objective.loss.weights(jnp.zeros_like(residual)) * residual)
            quartile = jnp.quantile(sizes, 0.75)
            roots = jnp.where(scale < objective.eps**0.5 * quartile, quartile, roots)
        weighted = jacobian.scale_rows(objective.loss.weights(residual / scale))
        push = lambda change: weighted.matvec(penalty.free_part(change))
        pull = lambda values: penalty.free_part(weighted.rmatvec(values))
        misfit, normal = norm(roots), lambda change: pull(push(change))
        # Entries that share a level need one scale, while a free entry may have its own unit.
        sizes = jnp.where(penalty.is_free, jnp.abs(self.pulls), penalty.spread(self.gain))
        squares = sizes**2
        step = gauss_newton(pull(roots), normal, squares, squares > 0, misfit, _FREE_TURNS)
        left = jnp.fmin(norm(roots + push(step.change)), misfit)
        lengths = penalty.each(lambda _, piece: norm(piece), x - penalty.free_part(x))
        data = jnp.hypot(left, norm(jnp.ravel(self.gain * lengths))) / objective.m**0.5
        return jnp.where(data < jnp.inf, data, 0)


def _rms(penalty: Penalty, pulls: Array) -> Any:
    is_free = jnp.broadcast_to(penalty.is_free, pulls.shape)
    counts = ~is_free | jnp.all(is_free | (pulls == 0))
    return norm(counts * pulls) / jnp.sqrt(jnp.sum(counts, dtype=pulls.real.dtype))
