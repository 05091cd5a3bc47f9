"""Print what choosing λ by leaving one out costs beside the path, and what it chooses."""

import argparse
import functools

import jax
import numpy as np

import jaxprox as jp
from benchmarks import problems
from benchmarks.speed.ours import prepare, seconds
from jaxprox import penalties


@jax.jit
def left_out(g, path):
    def mean(lam, x):
        return jp.leave_one_out(g, penalties.L1(lam), x).mean()

    return jax.vmap(mean)(path.lambdas, path.x)


def best_of(function, runs=3):
    return min(seconds(function) for _ in range(runs + 1))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder of data files")
    data = parser.parse_args().data
    columns = "path (s)", "leave one out (s)", "ten folds (s)", "its choice", "ten folds' choice"
    print("| study | " + " | ".join(columns) + " |\n" + "| --- " * 6 + "|")
    for name in ("riboflavin", "ohlsson"):
        problem = problems.make(name, data=data)
        g = prepare(problem)
        solve = functools.partial(jp.path, g, penalties.L1, problem.lam)
        folds = np.random.default_rng(0).permutation(len(problem.y)) % 10
        validate = functools.partial(jp.cross_validate, g, penalties.L1, problem.lam, folds)
        path = solve()
        score = functools.partial(left_out, g, path)
        cells = [f"{best_of(each):.3g}" for each in (solve, score, validate)]
        for losses in (score(), validate().mean):
            k = np.nanargmin(losses)
            cells.append(f"λ = {problem.lam[k]:.3g}, {np.count_nonzero(path.x.coef[k])} nonzeros")
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
