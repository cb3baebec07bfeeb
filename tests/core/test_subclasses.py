"""A subclass may use, for its own ends, a name that a later release gave to a hook."""

import dataclasses
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bkjax
from bkjax._src.core import hooks
from tests import reference

A, y, x_true = reference.linear_data(0, m=12, n=12, nonzeros=2)


@pytest.mark.filterwarnings("ignore:Equations.jacobian_columns cannot be called")
def test_fields_and_methods_named_after_hooks_keep_their_meaning():
    class Equations(bkjax.Problem):
        traced_on: jax.Array  # with no default, though the base class has this name
        y: jax.Array
        has_finite_data = "yes"

        def jacobian_columns(self):
            return self.traced_on.T

        def residual(self, x):
            return x @ self.jacobian_columns() - self.y

    class Rule(bkjax.Selection):
        noise_share: float

        @property
        def trusted(self):
            return jnp.arange(12) > 0

        def __call__(self, residual, index, key):
            sizes = jnp.abs(residual) * self.trusted
            return sizes >= self.noise_share * sizes.max()

    class Threshold(bkjax.Mirror):
        for_layout: float = 2.0
        convexity_along: str = bkjax.static(default="rows")

        def primal(self, dual):
            return jnp.sign(dual) * jnp.maximum(jnp.abs(dual) - self.for_layout, 0)

        def dual(self, x):
            return x + self.for_layout * jnp.sign(x)

    problem = Equations(A, y)
    method = bkjax.Kaczmarz(Rule(0.3))
    sol = bkjax.solve(problem, np.zeros(12, "f4"), method=method, mirror=Threshold(), rtol=1e-5)
    assert sol.success and problem.has_finite_data == "yes"
    assert_allclose(sol.x, x_true, atol=1e-3)
    assert dataclasses.replace(Threshold(), for_layout=3.0).for_layout == 3


def as_bkjax(text, **names):
    return eval(text, {"__name__": "bkjax.anywhere", **names})


@pytest.mark.parametrize(
    "base",
    [c for c in vars(bkjax).values() if inspect.isclass(c) and hasattr(c, "requirements")],
)
def test_every_later_method_of_every_class(base):
    names = {name for name, _ in inspect.getmembers(base, inspect.isfunction) if name[0] != "_"}
    for name in names - hooks._FIRST_METHODS:
        child = type("Child", (base,), {"__module__": __name__, name: 7})
        instance = object.__new__(type("Grandchild", (child,), {"__module__": __name__}))
        assert getattr(instance, name) == 7
        assert as_bkjax(f"instance.{name}", instance=instance).__func__ is getattr(base, name)


def test_what_can_be_called_as_the_hook_is_the_hook():
    class ByMethod(bkjax.Greedy):
        def trusted(self, values, limit=1):
            return values < limit

    class ByField(bkjax.Greedy):
        trusted: object = bkjax.static(default=None)

    for rule in ByMethod(), ByField(trusted=lambda values: values < 1):
        assert as_bkjax("rule.trusted(0)", rule=rule) is True


def test_a_hook_with_the_wrong_arguments_gets_a_warning():
    with pytest.warns(UserWarning, match=r"Rule.trusted cannot be called as trusted\(self, "):

        class Rule(bkjax.Greedy):
            def trusted(self):
                return True

    assert Rule().trusted() and as_bkjax("rule.trusted(0)", rule=Rule()) is None


@pytest.mark.parametrize("base", [bkjax.Kaczmarz, bkjax.KaczmarzNewton])
def test_an_empty_subclass_keeps_the_constructor(base):
    child = type("Child", (base,), {"__module__": __name__})
    assert jax.tree.leaves(child()) == jax.tree.leaves(base())
    assert type(dataclasses.replace(child())) is child


def test_a_mixin_that_comes_after_the_base_class():
    class Sensors:
        trusted = (1, 2)

    class Rule(bkjax.Selection, Sensors):
        pass

    assert Rule().trusted == (1, 2) and as_bkjax("rule.trusted(0)", rule=Rule()) is None


def test_a_later_field_leaves_its_name_to_the_subclass():
    class WithMethod(bkjax.PhaseRetrieval):
        def __init__(self, A, y):
            super().__init__(A, y)

        def intensity(self, x):
            return (self.A @ x) ** 2

    class WithField(bkjax.PhaseRetrieval):
        intensity: jax.Array

        def __init__(self, A, y):
            super().__init__(A, y)
            object.__setattr__(self, "intensity", y**2)

    both = jax.jit(lambda first, second: (first(x_true), second(x_true), first.intensity(x_true)))
    second = WithField(A, abs(y))
    assert_allclose(both(WithMethod(A, abs(y)), second), [0 * y, 0 * y, y**2], atol=1e-5)
    assert_allclose(second.intensity, y**2)
