"""Sparse solutions of nonlinear equations F(x) = 0, in JAX."""

from bkjax import datasets
from bkjax._src.core.error import relative_error
from bkjax._src.core.status import Status
from bkjax._src.methods.kaczmarz import Kaczmarz, abnbk_a, abnbk_c, mrnbk, nbk
from bkjax._src.methods.linearized import linearized_bregman
from bkjax._src.methods.newton.method import KaczmarzNewton
from bkjax._src.methods.selection import (
    Cyclic,
    Greedy,
    MaxResidual,
    ResidualRandom,
    Selection,
    UniformRandom,
)
from bkjax._src.methods.steps import AdaptiveStep, ConstantStep, ExactStep, Step
from bkjax._src.methods.weights import GradientNormWeights, UniformWeights, Weights
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.basis import InBasis
from bkjax._src.mirrors.shrinkage import Euclidean, GroupSparse, NonNegative, Shrinkage, Sparse
from bkjax._src.mirrors.simplex import Simplex
from bkjax._src.problems.base import Problem
from bkjax._src.problems.phase_retrieval import PhaseRetrieval
from bkjax._src.problems.quadratic import Quadratic
from bkjax._src.solver.history import History
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import solve
from bkjax._src.studies.result import Trials
from bkjax._src.studies.trials import trials

__version__ = "0.1.0"
