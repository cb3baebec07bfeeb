"""`SampledKaczmarz` as the default method runs it, and when it does."""

import jax.numpy as jnp
from jax import Array

from bkjax._src.core.status import RUNNING, Status
from bkjax._src.core.vectors import choose
from bkjax._src.losses.base import Loss
from bkjax._src.methods.sampled.iteration import SampledKaczmarz, honours
from bkjax._src.methods.sampled.state import CHECK_START, State
from bkjax._src.methods.sampled.tally import Tally
from bkjax._src.methods.sampled.threshold import has_threshold, threshold_of, with_threshold
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import Blocks
from bkjax._src.problems.system import System
from bkjax._src.protocol.task import TALL, Task
from bkjax._src.verdicts.verdict import noise_bound

_FEWEST_BLOCKS = 8  # with fewer, a pass makes too few steps to gain much
_FEW_UNKNOWNS = 16  # whose whole Jacobian costs only a few passes, and serves at any conditioning


class ScaledSampledKaczmarz(SampledKaczmarz):
    """It takes the size of λ from the data, leaves a start that has no gradient, and goes on with
    Gauss-Newton steps wherever its own end short of the default method's tests."""

    def _is_tested(self, task: Task) -> bool:
        return True

    def _is_open(self, task: Task, status: Array, seen: Tally) -> Array:
        is_loose = (status == int(Status.NOISE_LEVEL)) & (seen.residual_norm > noise_bound(task))
        return super()._is_open(task, status, seen) | is_loose | (status == int(Status.STALLED))

    def _has_threshold(self, task: Task) -> bool:
        return has_threshold(task.mirror)

    def _judge(self, task: Task, state: State, index: Array) -> State:
        is_start, seen = state.plan == CHECK_START, state.now.tally
        state = super()._judge(task, state, index)
        if self._has_threshold(task):
            threshold = jnp.where(is_start, threshold_of(seen), state.threshold)
            dual = with_threshold(task.mirror, threshold).dual(state.iterate.x)
            trend = state.trend._replace(dual=jnp.where(is_start, dual, state.trend.dual))
            dual = jnp.where(is_start, dual, state.dual)
            state = state._replace(dual=dual, trend=trend, threshold=threshold)
        is_blind = (state.iterate.status == int(Status.ZERO_GRADIENT)) & (index == 0)
        elsewhere = state._replace(
            plan=jnp.int32(CHECK_START),
            dual=task.system.layout.normal(task.key),
            iterate=state.iterate._replace(status=jnp.int32(RUNNING)),
        )
        return choose(is_blind, elsewhere, state)


def sampling_pays(problem: Problem, loss: Loss | None) -> bool:
    """Whether `problem` is `Blocks` with far more equations than unknowns, and the loss suits."""
    if not isinstance(problem, Blocks) or (layout := problem.unknowns) is None or not honours(loss):
        return False
    system = System(problem, layout)
    is_tall = system.equations / TALL >= system.unknowns > _FEW_UNKNOWNS
    return is_tall and problem.as_blocks().blocks >= _FEWEST_BLOCKS
