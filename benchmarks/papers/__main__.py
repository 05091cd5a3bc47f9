"""Repeat the papers' experiments: print Markdown tables, and draw their figures into a folder.

Each run is saved there too, and is not repeated. Delete the folder to start afresh.
"""

import argparse
from pathlib import Path

import jax

from benchmarks.papers import kanzow, lee, liu
from benchmarks.papers.measure import Options

EXPERIMENTS = {
    "lee-logistic": lee.logistic,
    "lee-covariance": lee.covariance,
    "lee-random-field": lee.random_field,
    "kanzow-logistic": kanzow.logistic,
    "kanzow-dct": kanzow.cosines,
    "kanzow-student": kanzow.student,
    "kanzow-overlap": kanzow.overlap,
    "kanzow-image": kanzow.image,
    "liu": liu.logistic,
}
NEED_DATA = {"lee-logistic", "lee-covariance", "liu"}


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; by default all")
    parser.add_argument("--data", type=Path, help="folder with covtype.npz, news20.bz2, ER_692.mat")
    parser.add_argument(
        "--out", type=Path, default=Path("build/papers"), help="for figures and runs"
    )
    parser.add_argument("--instances", type=int, default=10, help="where the paper averages")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, and no data needed")
    given = parser.parse_args(arguments)
    names = given.names or list(EXPERIMENTS)
    if unknown := set(names) - set(EXPERIMENTS):
        parser.error(f"no such experiment: {', '.join(unknown)}")
    if not (given.quick or given.data) and NEED_DATA & set(names):
        parser.error(f"--data is needed for {', '.join(sorted(NEED_DATA & set(names)))}")
    given.out.mkdir(parents=True, exist_ok=True)
    options = Options(given.quick, 1 if given.quick else given.instances, given.data, given.out)
    with jax.enable_x64(True):
        for name in names:
            EXPERIMENTS[name](options)
            jax.clear_caches()


if __name__ == "__main__":
    main()
