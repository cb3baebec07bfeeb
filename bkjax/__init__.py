"""Sparse solutions of nonlinear equations F(x) = 0, in JAX."""

import importlib

from bkjax import datasets
from bkjax._src.batches.many import solve_many
from bkjax._src.core.error import relative_error
from bkjax._src.core.module import static
from bkjax._src.core.status import Status
from bkjax._src.core.version import __version__ as __version__
from bkjax._src.losses.base import Loss
from bkjax._src.losses.binomial import Binomial
from bkjax._src.losses.normal import Robust, Squared
from bkjax._src.losses.poisson import Poisson
from bkjax._src.methods.kaczmarz.iteration import Kaczmarz
from bkjax._src.methods.kaczmarz.linearized import linearized_bregman
from bkjax._src.methods.kaczmarz.momentum import Momentum
from bkjax._src.methods.kaczmarz.presets import abnbk_a, abnbk_c, abnbk_m, mrnbk, nbk
from bkjax._src.methods.kaczmarz.selection import (
    Capped,
    Cyclic,
    Greedy,
    MaxDistance,
    MaxResidual,
    Quantile,
    ResidualRandom,
    Selection,
    UniformRandom,
)
from bkjax._src.methods.kaczmarz.steps import AdaptiveStep, ConstantStep, ExactStep, Step
from bkjax._src.methods.kaczmarz.weights import GradientNormWeights, UniformWeights, Weights
from bkjax._src.methods.newton.levenberg_marquardt import LevenbergMarquardt
from bkjax._src.methods.newton.stepwise import Stepwise
from bkjax._src.methods.proximal.iteration import ProximalGradient
from bkjax._src.methods.sampled.iteration import SampledKaczmarz
from bkjax._src.mirrors.base import Mirror
from bkjax._src.mirrors.basis import InBasis
from bkjax._src.mirrors.box import Box
from bkjax._src.mirrors.low_rank import LowRank
from bkjax._src.mirrors.shrinkage import Euclidean, GroupSparse, NonNegative, Shrinkage, Sparse
from bkjax._src.mirrors.simplex import Simplex
from bkjax._src.mirrors.variation import TotalVariation
from bkjax._src.problems.base import Problem
from bkjax._src.problems.blocks import Blocks
from bkjax._src.problems.jacobian import DenseJacobian, OperatorJacobian
from bkjax._src.problems.phase_retrieval import PhaseRetrieval
from bkjax._src.problems.quadratic import Quadratic
from bkjax._src.protocol.base import Method
from bkjax._src.search.default import KaczmarzNewton
from bkjax._src.search.multistart import Multistart
from bkjax._src.solver.errors import standard_errors
from bkjax._src.solver.history import History
from bkjax._src.solver.solution import Solution
from bkjax._src.solver.solve import solve
from bkjax._src.solver.stepping import Solver
from bkjax._src.studies.compare import compare
from bkjax._src.studies.comparison import Comparison
from bkjax._src.studies.result import Trials
from bkjax._src.studies.sweep import Sweep, sweep
from bkjax._src.studies.trials import trials

__all__ = [
    "AdaptiveStep",
    "Binomial",
    "Blocks",
    "Box",
    "Capped",
    "Comparison",
    "ConstantStep",
    "Cyclic",
    "DenseJacobian",
    "Euclidean",
    "ExactStep",
    "GradientNormWeights",
    "Greedy",
    "GroupSparse",
    "History",
    "InBasis",
    "Kaczmarz",
    "KaczmarzNewton",
    "LevenbergMarquardt",
    "Loss",
    "LowRank",
    "MaxDistance",
    "MaxResidual",
    "Method",
    "Mirror",
    "Momentum",
    "Multistart",
    "NonNegative",
    "OperatorJacobian",
    "PhaseRetrieval",
    "Poisson",
    "Problem",
    "ProximalGradient",
    "Quadratic",
    "Quantile",
    "ResidualRandom",
    "Robust",
    "SampledKaczmarz",
    "Selection",
    "Shrinkage",
    "Simplex",
    "Solution",
    "Solver",
    "Sparse",
    "Squared",
    "Status",
    "Step",
    "Stepwise",
    "Sweep",
    "TotalVariation",
    "Trials",
    "UniformRandom",
    "UniformWeights",
    "Weights",
    "abnbk_a",
    "abnbk_c",
    "abnbk_m",
    "compare",
    "datasets",
    "linearized_bregman",
    "mrnbk",
    "nbk",
    "relative_error",
    "solve",
    "solve_many",
    "standard_errors",
    "static",
    "sweep",
    "trials",
]


def __getattr__(name: str) -> object:
    if name == "plot":  # imported on first use, since it needs matplotlib
        return importlib.import_module("bkjax.plot")
    raise AttributeError(f"module 'bkjax' has no attribute {name!r}")
