"""Solve many seeded random problems with the defaults, and judge each by an independent solve."""

import argparse
import collections
import concurrent.futures
import functools
import multiprocessing

from benchmarks.stress import combined, polyhedral, problems, run


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.stress", description=__doc__)
    parser.add_argument("only", nargs="*", type=int, help="program numbers; by default all")
    parser.add_argument("--programs", type=int, default=50)
    parser.add_argument("--each", type=int, default=40, help="problems for each program")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--combined", action="store_true", help="sums, constraints and kinks")
    parser.add_argument("--polyhedral", action="store_true", help="linear and quadratic programs")
    parser.add_argument("--accelerator", action="store_true", help="the branches for a GPU or TPU")
    parser.add_argument("--batch", action="store_true", help="each solve is one of a vmap")
    parser.add_argument("--hidden", action="store_true", help="plain functions, as black boxes")
    options, total = parser.parse_args(), collections.Counter()
    other = polyhedral if options.polyhedral else combined if options.combined else None
    programs, outcomes = (other or problems).programs, (other or run).outcomes
    if options.accelerator or options.batch or options.hidden:
        if other:
            parser.error("--accelerator, --batch and --hidden are for the main run")
        outcomes = functools.partial(outcomes, accelerator=options.accelerator, batch=options.batch)
    chosen = list(programs(options.programs, options.seed))
    numbers = options.only or range(len(chosen))
    if options.hidden:
        numbers = [k for k in numbers if chosen[k].plain]
        chosen = [program._replace(hidden=True) for program in chosen]
    seeds = [[(options.seed, k, j) for j in range(options.each)] for k in numbers]
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(options.processes, context) as pool:
        for tally, lines in pool.map(outcomes, [chosen[k] for k in numbers], seeds):
            total += tally
            print(*lines, sep="\n", end="\n" * bool(lines), flush=True)
    for (kind, outcome), count in sorted(total.items()):
        print(f"{kind}: {count} {outcome}")


if __name__ == "__main__":
    main()
