"""Kaczmarz steps that stop at the noise, which is their classical use on ill-posed problems."""

from jax import Array

from bkjax._src.core.vectors import divide, norm
from bkjax._src.protocol.base import Method
from bkjax._src.protocol.task import Task
from bkjax._src.verdicts.verdict import DISCREPANCY, noise_bound

_BOLD_STEPS = 32  # that aim at under half of the noise. Most problems need about so many


class ToTheNoise(Method):
    """The adaptive step on all equations, aimed at the noise and not at zero (Polyak, 1969).

    Steps that aim at zero are quicker at first, but would then hover above the noise.
    """

    def adapt(self, task: Task) -> Task:
        return task.replace(given_rtol=0 * task.atol, noise=noise_bound(task) / DISCREPANCY)

    def init(self, task: Task) -> dict[str, Array]:
        return {"x": task.x0, "dual": task.dual0}

    def advance(self, task: Task, state: dict[str, Array], index: Array) -> dict[str, Array]:
        residual, jacobian = task.linearize(state["x"])
        # The aim rises toward the least norm that the noise is likely to have.
        least = divide(DISCREPANCY * task.noise, divide(noise_bound(task), task.noise) ** 2)
        level, length = least * index / (index + _BOLD_STEPS), norm(residual)
        gradient = jacobian.rmatvec(divide(residual, length))
        slope = norm(gradient)
        distance = divide(length * (1 - divide(level, length) ** 2), slope)
        dual = state["dual"] - task.mirror.sigma * distance * divide(gradient, slope)
        return {"x": task.mirror.primal(dual), "dual": dual}
