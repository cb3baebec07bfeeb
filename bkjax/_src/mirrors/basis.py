"""Sparsity in an orthonormal basis."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.fft import dctn, idctn
from jax.typing import ArrayLike

from bkjax._src.core.layout import Layout
from bkjax._src.core.module import static
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.chart import Chart, chart_of
from bkjax._src.mirrors.shrinkage import Shrinkage
from bkjax._src.mirrors.wavelets import HIGHEST_ORDER, Daubechies, DetailsOnly


class InBasis(Mirror):
    """Asks for an x that is sparse in an orthonormal basis, such as wavelets.

    The mirror is φ(x) = mirror(analysis(x)), where `analysis` gives the coefficients of x.

    `InBasis.dct`, `InBasis.haar` and `InBasis.daubechies` are ready-made bases.

    Args:
        mirror: the mirror on the coefficients.
        analysis, synthesis: from x to coefficients, and back. Both keep the shape of x.

    >>> mirror = bkjax.InBasis.haar(bkjax.Sparse(1.0))
    >>> np.round(mirror.primal(jnp.array([2.0, 2.5, 1.5, 2.0])), 5).tolist()
    [1.5, 1.5, 1.5, 1.5]
    """

    mirror: Mirror
    analysis: Callable[[Any], Any] = static()
    synthesis: Callable[[Any], Any] = static()

    @classmethod
    def dct(cls, mirror: Mirror) -> Self:
        """`mirror` on the orthonormal DCT-II coefficients of x, over all its axes."""
        return cls(mirror, _dct, _inverse_dct)

    @classmethod
    def haar(cls, mirror: Mirror) -> Self:
        """`mirror` on the Haar wavelet coefficients of x, halving each axis while it is even."""
        return cls(mirror, _haar, _inverse_haar)

    @classmethod
    def daubechies(cls, mirror: Mirror, order: int = 4) -> Self:
        """`mirror` on the Daubechies wavelet coefficients of x, with the coarsest left free.

        x may have any shape, and its edges wrap around. The wavelets have `order` vanishing
        moments, from 1 to 20, so the default is the one that PyWavelets calls "db4".
        """
        if not isinstance(order, int | np.integer) or not 1 <= order <= HIGHEST_ORDER:
            raise ValueError(f"order must be a whole number from 1 to {HIGHEST_ORDER}; got {order}")
        if not isinstance(mirror, Shrinkage):
            raise TypeError(f"mirror must have a λ, as bkjax.Sparse() has; got {mirror!r}")
        order = int(order)
        return cls(DetailsOnly(mirror, order), Daubechies(order), Daubechies(order, True))

    @property
    def sigma(self) -> ArrayLike:
        return self.mirror.sigma

    def primal(self, dual: Array) -> Array:
        return self.synthesis(self.mirror.primal(self.analysis(dual)))

    def dual(self, x: Array) -> Array:
        return self.synthesis(self.mirror.dual(self._coefficients(x)))

    def value(self, x: Array) -> Array:
        return self.mirror.value(self._coefficients(x))

    def conjugate(self, dual: Array) -> Array:
        return self.mirror.conjugate(self.analysis(dual))

    def distance(self, dual: Array, y: Array) -> Array:
        if not self._has_maps_of(InBasis):
            return super().distance(dual, y)
        return self.mirror.distance(self.analysis(dual), self._coefficients(y))

    def _coefficients(self, x: Array) -> Array:
        """analysis(x), with the zeros that rounding has blurred put back."""
        coefficients = self.analysis(x)
        sizes = jnp.abs(coefficients)
        is_blur = sizes <= 16 * jnp.finfo(sizes.dtype).eps * sizes.max()
        return coefficients - jax.lax.stop_gradient(jnp.where(is_blur, coefficients, 0))

    def for_layout(self, layout: Layout) -> Mirror:
        def flat(transform: Callable[[Any], Any]) -> Callable[[Array], Array]:
            def apply(vector: Array) -> Array:
                result = transform(layout.unflatten(vector))
                got = Layout.of(result)
                if got.shapes != layout.shapes or got.dtype.kind != layout.dtype.kind:
                    raise ValueError(
                        "InBasis needs analysis and synthesis to keep the shape of x, and to be "
                        f"real if x is; got {got.dtype} of shape {got.shapes}"
                    )
                return layout.flatten(result)

            return apply

        return InBasis(self.mirror.for_layout(layout), flat(self.analysis), flat(self.synthesis))

    def as_chart(self) -> Chart | None:
        inner = chart_of(self.mirror)
        if inner is None:
            return None
        encode, decode = inner.encode or (lambda x: x), inner.decode or (lambda x: x)
        return inner._replace(
            encode=lambda x: encode(self._coefficients(x)),
            decode=lambda coefficients: self.synthesis(decode(coefficients)),
        )


def _each_real_array(transform: Callable[[Array], Array], tree: Any) -> Any:
    def apply(x: Array) -> Array:
        return transform(x.real) + 1j * transform(x.imag) if jnp.iscomplexobj(x) else transform(x)

    return jax.tree.map(lambda x: apply(jnp.asarray(x)) if np.ndim(x) else x, tree)


def _dct(x: Any) -> Any:
    return _each_real_array(lambda x: dctn(x, norm="ortho"), x)


def _inverse_dct(coefficients: Any) -> Any:
    return _each_real_array(lambda x: idctn(x, norm="ortho"), coefficients)


def _haar(x: Any) -> Any:
    return _each_real_array(_pyramid, x)


def _inverse_haar(coefficients: Any) -> Any:
    # An orthonormal map's inverse is its transpose.
    return _each_real_array(lambda x: jax.linear_transpose(_pyramid, x)(x)[0], coefficients)


def _pyramid(x: Array) -> Array:
    """Split each even axis into sums and differences of pairs; repeat on the corner of sums."""
    axes = [axis for axis, length in enumerate(x.shape) if length and length % 2 == 0]
    if not axes:
        return x
    for axis in axes:
        pairs = x.reshape(*x.shape[:axis], -1, 2, *x.shape[axis + 1 :])
        even, odd = jnp.unstack(pairs, axis=axis + 1)
        x = jnp.concatenate([even + odd, even - odd], axis) * 0.5**0.5
    corner = tuple(slice(n // 2 if axis in axes else n) for axis, n in enumerate(x.shape))
    return jax.lax.dynamic_update_slice(x, _pyramid(x[corner]), (0,) * x.ndim)
