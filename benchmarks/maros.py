"""Solve the real quadratic programs of Maros and Mészáros in both precisions, beside PIQP."""

import argparse
import collections
import time
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from benchmarks import programs
from jaxprox import losses, penalties

# For the objective and for the constraints. A claim of success ten times as far off is false.
ALLOWED = {np.float64: 1e-6, np.float32: 1e-3}


def by_piqp(qp):
    import piqp

    equal = qp.lower == qp.upper
    Q, E, G = map(scipy.sparse.csc_matrix, (qp.Q, qp.A[equal], qp.A[~equal]))
    solver = piqp.SparseSolver()
    solver.setup(Q, qp.c, E, qp.lower[equal], G, qp.lower[~equal], qp.upper[~equal], *qp[5:])
    return solver.solve() == piqp.PIQP_SOLVED, solver.result.x


def by_jaxprox(qp):
    h = penalties.LinearConstraint(qp.A, qp.lower, qp.upper) + penalties.Box(qp.least, qp.most)
    fit = jp.minimize(losses.Quadratic(qp.Q, qp.c), h)
    return bool(fit.converged), np.asarray(fit.x, float)


def timed(solve, qp):
    """The result, and the seconds of a second call."""
    solve(qp)
    start = time.perf_counter()
    return *solve(qp), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.maros", description=__doc__)
    parser.add_argument("folder", type=Path, help="with a .mat file for each program")
    tally, ratios = collections.Counter(), collections.defaultdict(list)
    print("| program | rows × unknowns | PIQP (s) | float64 (s, error) | float32 (s, error) |")
    print("| --- " * 5 + "|")
    for file in sorted(parser.parse_args().folder.glob("*.mat")):
        qp = programs.read_maros(file)
        solved, reference, theirs = timed(by_piqp, qp)
        best, cells = qp.objective(reference), []
        tally["PIQP", "solved" if solved else "not solved"] += 1
        for dtype, allowed in ALLOWED.items():
            with jax.enable_x64(dtype == np.float64):
                solved, x, seconds = timed(by_jaxprox, qp._make(a.astype(dtype) for a in qp))
            error = max(abs(qp.objective(x) - best) / max(abs(best), 1), qp.violation(x))
            outcome = "solved" if error <= allowed else "nearly solved"
            outcome = outcome if error <= 10 * allowed else "FALSELY CONVERGED"
            tally[dtype.__name__, outcome if solved else "not converged, and said so"] += 1
            ratios[dtype.__name__].append(theirs / seconds)
            cells.append(f"{seconds:.2g}, {error:.0e}" + ", not converged" * (not solved))
        size = "{} × {}".format(*qp.A.shape)
        print(f"| {file.stem} | {size} | {theirs:.2g} | {' | '.join(cells)} |", flush=True)
        jax.clear_caches()
    for (kind, outcome), count in sorted(tally.items()):
        print(f"{kind}: {count} {outcome}")
    for kind, each in ratios.items():
        print(f"{kind}: the median of PIQP's time over jaxprox's is {np.median(each):.2g}")


if __name__ == "__main__":
    main()
