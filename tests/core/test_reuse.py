"""A compiled program is reused for another F if, and only if, it computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import bkjax
from bkjax._src.core.closure import Closure

x = np.float32([0.5, 2.0])


def traced(F):
    return Closure(F, x, name="F")


def forward_rule(slope, function=lambda x: x):
    f = jax.custom_jvp(function)
    f.defjvps(lambda change, _, x: slope * change)
    return f


def backward_rule(slope):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
    return f


def rule_of_a_rule(slope):
    f = jax.custom_jvp(lambda x: x**2 / 2)
    f.defjvps(lambda change, _, x: forward_rule(slope)(x) * change)
    return f


def batching_rule(slope):
    f = jax.custom_batching.custom_vmap(lambda x: x)
    f.def_vmap(lambda size, batched, x: (slope * x, True))
    return f


def callback(slope):
    return lambda x: jax.pure_callback(lambda x: np.float32(slope * x), x, x)


def in_a_loop(slope):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: backward_rule(slope)(x), x)


def slopes(f):
    return jax.grad(lambda x: f(x).sum())


# Each way to hide a factor, and how to read it from the function.
HIDDEN = {
    "custom_jvp": (forward_rule, lambda f: slopes(f)(x)),
    "over relu": (lambda slope: forward_rule(slope, jax.nn.relu), lambda f: slopes(f)(x)),
    "custom_vjp": (backward_rule, lambda f: slopes(f)(x)),
    "in a loop": (in_a_loop, lambda f: slopes(f)(x)),
    "second order": (rule_of_a_rule, lambda f: slopes(slopes(f))(x)),
    "custom_vmap": (batching_rule, lambda f: jax.vmap(f)(x[None])[0] / x),
    "callback": (callback, lambda f: f(x) / x),
    "inner jit": (lambda slope: lambda x: jax.jit(lambda x: slope * x)(x), lambda f: f(x) / x),
}


@pytest.mark.parametrize("kind", [float, np.float32([1, 1]).__mul__], ids=["number", "array"])
@pytest.mark.parametrize("place", HIDDEN)
def test_hidden_data_are_never_stale_and_the_same_data_compile_nothing(place, kind):
    make, read = HIDDEN[place]
    traces = []
    run = jax.jit(lambda closure: traces.append(1) or read(closure))
    three, five = kind(3.0), kind(5.0)
    for slope in three, five, three:
        f = make(slope)
        assert_allclose(run(traced(lambda x, f=f: f(x))), slope * np.ones(2))
    assert len(traces) == 2


def test_an_array_that_a_rule_reads_may_change_in_place():
    slope = np.float32([1, 2])
    f, run = forward_rule(slope), jax.jit(lambda f: slopes(f)(x))
    assert run(traced(f)).tolist() == [1, 2]
    slope[1] = 7
    assert run(traced(f)).tolist() == [1, 7]


def test_callbacks_that_fill_different_lists_are_different():
    def logging_to(log):
        return lambda x: jax.debug.callback(lambda x: log.append(x), x) or x

    run, logs = jax.jit(lambda f: f(x)), ([], [])
    closures = [traced(logging_to(log)) for log in logs]
    assert closures[0].program != closures[1].program
    jax.block_until_ready([run(closure) for closure in closures])
    jax.effects_barrier()
    assert [len(log) for log in logs] == [1, 1]


def test_a_solve_uses_the_data_of_its_own_backward_rule():
    def equations(gains):
        scaled = jax.custom_vjp(lambda x: gains * x)
        scaled.defvjp(lambda x: (gains * x, None), lambda _, change: (gains * change,))
        return lambda x: scaled(x) - 6

    for gains in np.float32([[2, 3], [-3, 2]]):
        sol = bkjax.solve(equations(gains), 0 * x, method=bkjax.abnbk_a())
        assert_allclose(sol.x, 6 / gains, rtol=1e-2)


def test_an_ode_that_is_defined_inside_f_has_one_program_for_each_matrix():
    def rotation(speed):
        turn = lambda u, t: np.float32([[0, -speed], [speed, 0]]) @ u
        return lambda x: odeint(lambda u, t: turn(u, t), x, jnp.array([0.0, 1.0]))[1]

    first, again, other = (traced(rotation(speed)) for speed in (1, 1, 2))
    assert first.program == again.program != other.program
    assert hash(first.program) == hash(again.program)


@pytest.mark.slow
def test_trials_and_a_folder_see_the_data_in_a_callback(tmp_path):
    def maker(shift):
        def make(key):
            y = jax.pure_callback(lambda: x + shift, x)
            return (lambda x: x - y), x

        return make

    options = {"method": bkjax.abnbk_a(), "rtol": 1e-5, "progress": False}
    study = lambda shift, folder: bkjax.sweep(
        maker(shift), 0, 1, {"atol": [0.0]}, folder, **options
    )
    assert study(0.0, tmp_path).results[0].error < 1e-3
    with pytest.raises(ValueError, match="make gives other problems"):
        study(1.0, tmp_path)
    assert_allclose(study(1.0, None).results[0].error, 2**0.5 / np.linalg.norm(x), rtol=1e-3)


@pytest.mark.parametrize("flag", ["jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"])
def test_jaxs_upgrade_flags_neither_compile_again_nor_hide_a_rule(flag, request):
    if not hasattr(jax.config, flag):
        pytest.skip(f"this JAX has no {flag}")
    before = getattr(jax.config, flag)
    request.addfinalizer(lambda: jax.config.update(flag, before))
    jax.config.update(flag, True)

    def program(forward, backward):
        rules = forward_rule(np.float32(forward)), backward_rule(np.float32(backward))
        return traced(lambda x: rules[0](jax.nn.relu(x)) + jax.checkpoint(rules[1])(x)).program

    assert program(1, 2) == program(1, 2)
    assert program(3, 2) != program(1, 2) != program(1, 3)
