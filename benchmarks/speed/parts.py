"""Switch off each optional part of the default solver in turn, and print what is lost."""

import argparse
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np

from benchmarks import problems
from benchmarks.speed import ours
from benchmarks.stress.problems import draw, programs
from benchmarks.stress.run import solve
from jaxprox.hessians import lazy
from jaxprox.solvers import FISTA, active_set, line_search, newton_step, plan

# For each part, the row that shows it best, and the replacement that switches it off.
FOR_SPEED = {
    "The active-set method": ("riboflavin", plan, "ActiveSet", FISTA),
    "Coordinate descent before it": ("dense", active_set, "_SWEEP_FROM", np.inf),
    "Keeping the Hessian": ("mushrooms", lazy, "_MAX_MODEL_ERROR", 0.0),
    "A float32 Hessian": ("dense", lazy, "_MANY_ROWS", np.inf),
    "A sampled Hessian": ("tall", lazy, "_SAMPLE_RATIO", 10**9),
    "Lengthened steps": ("tall", line_search, "_MANY_ROWS", np.inf),
    "Extrapolating a path": ("ohlsson", newton_step, "_with_trend", lambda _, s, *c: s.point),
    "Coordinate descent before FISTA": ("glasso", plan, "SweptFISTA", FISTA),
}  # fmt: skip
# The same, with the losses or penalties of the stress run that use the part.
FOR_CONVERGENCE = {
    "Direct solves within FISTA": (
        ("group", "sparse group", "l1 ball"), plan, "PolishedFISTA", FISTA
    ),
    "Damping": (("student", "poisson"), newton_step, "_next_damping", lambda s, *_: 0 * s.tol),
}  # fmt: skip


def seconds_to_accuracy(problem):
    """By the method of `benchmarks.speed`."""
    jax.clear_caches()
    run = ours.jaxprox(problem)
    best = problem.objective(run(1e-10))
    for tol in map(float, 10.0 ** -np.arange(1, 11)):
        if np.allclose(problem.objective(run(tol)), best, rtol=1e-6, atol=0):
            break
    return min(ours.seconds(run, tol) for _ in range(3))


def converged(kinds):
    """Whether each stress problem of these kinds converges."""
    flags = []
    for k, program in enumerate(programs(50, 0)):
        if program.loss in kinds or program.penalty in kinds:
            jax.clear_caches()
            run = jax.jit(lambda *data, program=program: solve(program, *data).converged)
            for j in range(40):
                data = draw(np.random.default_rng((0, k, j)), program)
                with jax.enable_x64(program.dtype == np.float64):
                    flags.append(bool(run(*data[1:])))
    return flags


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.speed.parts", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="as for benchmarks.speed")
    data = parser.parse_args().data
    print("| part | row | with it (s) | without (s) |\n" + "| --- " * 4 + "|")
    for part, (row, *replacement) in FOR_SPEED.items():
        problem = problems.make(row, 0, data)
        with patch.object(*replacement):
            without = seconds_to_accuracy(problem)
        print(
            f"| {part} | {row} | {seconds_to_accuracy(problem):.3g} | {without:.3g} |", flush=True
        )
    print("\n| part | stress problems | converged with it | without |\n" + "| --- " * 4 + "|")
    for part, (kinds, *replacement) in FOR_CONVERGENCE.items():
        with patch.object(*replacement):
            without = converged(kinds)
        print(f"| {part} | {len(without)} | {sum(converged(kinds))} | {sum(without)} |", flush=True)


if __name__ == "__main__":
    main()
