"""The flags, and the exit codes: 0 solved, 1 not solved, 2 bad input, 130 interrupted."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

import bkjax
from bkjax._src.cli import cache, fit, memory, outputs, picture, problem_file
from bkjax._src.cli.demo import demo
from bkjax._src.cli.variables import BadInput
from bkjax._src.core.module import replace

SOLVED, NOT_SOLVED, BAD_INPUT = range(3)
INTERRUPTED = 130  # what shells report for SIGINT


class _Parser(argparse.ArgumentParser):
    """Its refusals are JSON too, if the words ask for that."""

    wants_json = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = sys.argv[1:] if args is None else args
        self.wants_json = any(len(word) > 2 and "--json".startswith(word) for word in words)
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        if self.wants_json:
            _print_failure("BAD_INPUT", message)
        super().error(message)


def main(argv: Sequence[str] | None = None) -> int:
    flags = _parser().parse_args(argv)
    try:
        with cache.compiled_programs(keep=not flags.no_cache):
            if flags.command == "demo":
                return SOLVED if demo(flags.seed) else NOT_SOLVED
            # With 64-bit mode on, the solve has the precision of the file, whichever that is.
            with jax.enable_x64(True):
                return _solve(flags)
    except KeyboardInterrupt:
        _report(flags, "INTERRUPTED", "interrupted")
        return INTERRUPTED
    except Exception as error:
        message = str(error)
        if memory.is_exhausted(error):
            cause = message.partition("\n")[0] or type(error).__name__
            message = f"out of memory ({cause}). Allow more, or save the data in single precision"
        elif not isinstance(error, BadInput | ValueError | TypeError | OSError):
            raise
        _report(flags, "BAD_INPUT", message)
        return BAD_INPUT


def _report(flags: argparse.Namespace, status: str, message: str) -> None:
    if getattr(flags, "json", False):
        _print_failure(status, message)
    print(f"bkjax: {message}", file=sys.stderr)


def _print_failure(status: str, message: str) -> None:
    print(json.dumps({"success": False, "status": status, "message": message}))


def _solve(flags: argparse.Namespace) -> int:
    outputs.check(flags.file, flags.output, flags.plot)
    fit.check(flags)
    picture.check(flags)
    mirror = picture.mirror(flags)
    problem, sigma, order = problem_file.load(
        flags.file, flags.layout, flags.b_layout, flags.intensity, flags.sigma, flags.linear
    )
    if flags.method == "sampled" and problem.as_blocks() is None:
        raise BadInput(f"--method sampled needs a dense A, and the one in {flags.file} is sparse")
    kind, equations = problem_file.kind(problem)
    is_by_columns = picture.is_by_columns(flags, order)
    folded = picture.folded(problem, flags.shape, is_by_columns)
    zeros = np.asarray(folded.zeros())
    real = (flags.real or flags.nonnegative) and zeros.dtype.kind == "c"
    solution = bkjax.solve(
        folded,
        zeros.real if real else None,
        method=picture.method(flags),
        mirror=mirror,
        rtol=flags.rtol,
        atol=flags.atol,
        noise=flags.noise,
        max_steps=flags.max_steps,
        key=flags.seed,
        history=flags.plot is not None,
        loss=fit.loss(flags.loss, sigma, problem),
        max_nonzeros=flags.max_nonzeros,
    )
    if is_by_columns:
        solution = replace(solution, x=solution.x.T)
    if flags.output is not None:
        outputs.write_solution(flags.output, solution, kind)
    if flags.plot is not None:
        outputs.write_plot(flags.plot, solution)
    if flags.json:
        print(json.dumps(outputs.report(solution, kind)))
    else:
        name = type(problem).__name__
        print(f"{name} problem, {zeros.size} unknowns, {solution.x.dtype}: {equations}")
        print(solution)
    return SOLVED if solution.success else NOT_SOLVED


def _parser() -> argparse.ArgumentParser:
    parser = _Parser("bkjax", description="Sparse solutions of nonlinear equations.")
    parser.add_argument("--version", action="version", version=f"bkjax {bkjax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    shown = commands.add_parser("demo", help="recover a signal with each method")
    solve = commands.add_parser(
        "solve",
        help="solve the problem in a file",
        description="Solve x'A[i]x/2 + b[i]'x + c[i] = 0 (given A, b, c), |Ax| = y (given A, y), "
        "or with --linear, Ax = y.",
        epilog="Exit codes: 0 solved, 1 not solved, 2 bad input or no memory, 130 interrupted.",
    )
    add = solve.add_argument
    add("file", type=Path, help="an .npz or a MATLAB .mat file")
    add("-o", "--output", type=Path, help="write the solution to this .npz, .mat or .npy file")
    add("--plot", type=Path, help="draw the residual and x in this .png, .pdf or .svg file")
    add("--json", action="store_true", help="print the report, and x, as JSON")
    add("--layout", choices=("first", "last"), help="the axis of equations, where m = n")
    add("--b-layout", choices=("first", "last"), help="the same for b, if it differs from A's")
    add("--method", choices=picture.METHODS, default="default")
    add("--lam", type=float, default=2.0, help="lambda, for the Kaczmarz methods (default 2)")
    add("--nonnegative", action="store_true", help="require x >= 0")
    add("--shape", type=picture.lengths, help="x is a picture or a volume, as in 64x48")
    add("--order", choices=("rows", "columns"), help="how --shape folds x, if not as the file does")
    add("--tv", action="store_true", help="penalise the total variation of x")
    add("--wavelet", action="store_true", help="penalise the Daubechies wavelet details of x")
    add("--weight", type=float, help="the penalty's weight; without it, one is chosen")
    add("--real", action="store_true", help="x is real although A is complex")
    add("--linear", action="store_true", help="y is Ax, and not its magnitudes")
    add("--intensity", action="store_true", help="y is |Ax|^2, as intensities or counts")
    add(
        "--loss",
        choices=fit.LOSSES,
        help="fit measured data; poisson needs --intensity or --linear",
    )
    add(
        "--sigma",
        type=fit.number_or_name,
        help="the noise's standard deviation: a number, or the name of a variable in the file",
    )
    add("--max-nonzeros", type=int, help="the most nonzeros that x may have")
    add("--noise", type=float, help="the expected norm of the residual at the true x")
    add("--rtol", type=float, help="the relative tolerance on the residual")
    add("--atol", type=float, default=0.0, help="the absolute tolerance on the residual")
    add("--max-steps", type=int, default=1000, help="the most steps to take (default 1000)")
    for command in (shown, solve):
        command.add_argument("--seed", type=int, default=0, help="for random choices (default 0)")
        command.add_argument(
            "--no-cache", action="store_true", help="neither reuse nor save compiled programs"
        )
    return parser
