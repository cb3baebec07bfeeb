"""A user's own F(x, *args) as a problem."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.closure import Closure
from bkjax._src.core.inputs import require_finite
from bkjax._src.core.vectors import all_finite
from bkjax._src.interop.arguments import close_over
from bkjax._src.problems.base import Problem
from bkjax._src.problems.products import columns_through_products


class Function(Problem):
    """F, traced once on something like x. Its arguments and closed-over arrays are the leaves."""

    closure: Closure

    def __init__(self, function: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> None:
        vars(self).update(closure=close_over(function, x, args))

    def residual(self, x: Any) -> Any:
        return self.closure(x)

    def jacobian_columns(self, x: Any, places: Array) -> Any:
        return columns_through_products(self.closure, x, places)

    def has_finite_data(self) -> Array:
        return all_finite(self.closure)

    def explain_non_finite(self) -> None:
        """Raise an error that says where the data hold NaN or inf, if they do."""
        places = {"args": self.closure.arguments, "an array that F uses": self.closure.constants}
        for name, leaves in places.items():
            for leaf in leaves:
                if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
                    require_finite(leaf, name)
