"""Kanzow and Lechner (2021), section 5."""

import functools

import matplotlib.pyplot as plt
import numpy as np

import jaxprox as jp
from benchmarks import problems
from benchmarks.papers import measure
from benchmarks.papers.measure import COLUMNS, Task, cells, iterations, optimum, race, table
from jaxprox import forcing, hessians, losses, operators, penalties, solvers, steps

# The paper's sparse design has 10⁶ rows and 10⁴ columns. Ours has fewer of both by this factor.
# Much smaller ones have so few true coefficients that Student's t regression behaves otherwise.
SHRINK = 10


class StudentSum(losses.StudentT):
    """A sum over rows, as in the paper, divided by the c₀ that the paper starts from.

    Here c starts at 1, which on f/c₀ gives the steps that c₀ gives on f.
    """

    static = ("factor",)

    def __init__(self, X, y, nu, c0=1):
        super().__init__(X, y, nu)
        self.factor = np.size(y) / c0

    def row_loss(self, z, y):
        return self.factor * super().row_loss(z, y)


def gpn(inner, most, model=None):
    """At most `most` inner steps, to a tolerance that tightens near the solution."""
    rule = forcing.Adaptive(max_inner=most)
    return solvers.ProxNewton(model or hessians.Exact(), inner, rule, steps.Armijo(shrink=0.1))


def sparse_design(options, rng):
    n, p = (400, 16) if options.quick else (10**6 // SHRINK, 10**4 // SHRINK)
    return problems.ten_a_row(rng, n, p)


def tenth_of_max(g):
    return penalties.L1(0.1 * float(jp.lambda_max(g, penalties.L1)))


def compare(options, title, name, methods, instance, count=None, **limits):
    """`methods` maps a name to a solver, and its published iterations and products."""
    task = functools.cache(lambda seed: instance(np.random.default_rng(seed)))
    own = {method: solver for method, (solver, *_) in methods.items()}
    runs = race(options, name, own, task, count or options.instances, **limits)
    rows = []
    for method in measure.methods_in(runs):
        _, taken, made = methods[method]
        here = runs[method, "as published"]
        fallbacks = np.mean([r.stats.iterations - r.stats.newton_steps for r in here])
        rows.append(
            [
                *(method, taken, *cells(runs, method, iterations)),
                *(made, *cells(runs, method, lambda r: r.products)),
                f"{fallbacks:.1f}" if "GPN" in method or method == "SNF" else "",
            ]
        )
    head = ["iterations", *COLUMNS, "products", *COLUMNS, "gradient steps as published"]
    table(title, ["method", *head], rows, runs)
    measure.profile(options, name, runs)


def logistic(options):
    """Section 5.1: Table 2 and Figure 1."""
    fista, snf, lbfgs = solvers.FISTA(), solvers.SemismoothNewton(convex=True), hessians.LBFGS(10)
    methods = {
        "GPN-F": (gpn(fista, 80), 11.7, 3923),
        "GPN-S": (gpn(snf, 10), 16.9, 296),
        "QGPN-F": (gpn(fista, 80, lbfgs), 29.1, 58.3),
        "QGPN-S": (gpn(snf, 10, lbfgs), 21.6, 43.3),
        "FISTA": (fista, 1269, 6544),
        "SpaRSA": (solvers.SpaRSA(), 133, 446),
        "PG": (solvers.ProxGradient(), 1520, 4642),
        "SNF": (snf, 15.2, 90.5),
    }

    def instance(rng):
        X = sparse_design(options, rng)
        n, p = X.shape
        signal = X @ problems.sparse_truth(rng, p, max(p // 100, 2)) + rng.standard_normal()
        labels = signal + np.sqrt(0.1) * rng.standard_normal(n) > 0
        # This gives the mean loss the Hessian that it has at full size, and so its conditioning.
        X = X if options.quick else X / np.sqrt(SHRINK)
        g = losses.Logistic(X, labels, intercept=True)
        h = tenth_of_max(g)
        return Task(g, h, None, optimum(g, h))

    title = "Sparse logistic regression with an intercept (Table 2)"
    compare(options, title, "kanzow-logistic", methods, instance, max_iter=5000, budget=15_000)


def _student(options, name, title, design, published, **limits):
    """Section 5.2, on the A that `design(rng)` gives, for the methods in `published`."""
    snf = solvers.SemismoothNewton()
    every = {
        "GPN": gpn(snf, 10),
        "GPN+": gpn(snf, 10, hessians.Clipped()),
        "QGPN": gpn(snf, 10, hessians.LBFGS(10)),
        "PG": solvers.ProxGradient(),
        "SNF": snf,
    }

    def instance(rng):
        A = design(rng)
        n, p = A.shape
        truth = np.sign(problems.sparse_truth(rng, p, max(p // 40, 2))) * 10 ** rng.random(p)
        y = A @ truth + 0.1 * rng.standard_t(4, n)
        g = StudentSum(A, y, 0.25, c0=100)
        h = tenth_of_max(g)
        return Task(g, h, A.adjoint(y), optimum(g, h, truth))

    methods = {method: (every[method], *counts) for method, counts in published.items()}
    compare(options, title, name, methods, instance, max_iter=1000, **limits)


def cosines(options):
    """Table 3 and Figure 2a, with 64² unknowns in place of 512²."""
    p = 128 if options.quick else 64**2

    def design(rng):
        return operators.SubsampledDCT(p, rng.choice(p, p // 8, replace=False))

    published = {"GPN": (11.5, 1475), "GPN+": (11.6, 1530), "PG": (460, 1417), "SNF": (51, 532)}
    title = "Student's t under a DCT (Table 3)"
    _student(options, "kanzow-dct", title, design, published, budget=30_000)


def student(options):
    """Table 4 and Figure 2b."""

    def design(rng):
        return operators.Sparse(sparse_design(options, rng))

    published = {
        "GPN+": (29.6, 3547),
        "GPN": (49.2, 2169),
        "QGPN": (125, 336),
        "PG": (156, 728),
        "SNF": ("over 1,000", ""),
    }
    title = "Student's t on the sparse design (Table 4)"
    _student(options, "kanzow-student", title, design, published, budget=12_000)


def overlap(options):
    """Section 5.3: Table 5 and Figure 3, with the paper's λ. Its A is uniform, but on what?"""
    n, p = (60, 80) if options.quick else (700, 1000)
    groups = [list(range(first, first + 5)) for first in range(0, 17, 4)]
    groups += [[3 + 4 * k, *range(max(21, 20 + 10 * k), 30 + 10 * k)] for k in range(5)]
    groups += [list(range(first, first + 10)) for first in range(70, p, 10)]
    weights = [len(group) ** -0.5 for group in groups]

    def instance(low, rng):
        A = rng.uniform(low, 1, (n, p))
        A /= np.linalg.norm(A, axis=0)
        lam = 0.1 * np.sqrt(5) / (2 * n) * np.linalg.norm(A.sum(axis=0))
        g = losses.Logistic(A, np.ones(n))  # Its rows carry the labels.
        h = penalties.OverlappingGroupLasso(lam, groups, weights)
        return Task(g, h, None, optimum(g, h, solver=solvers.FISTA()))

    ten_steps = forcing.FixedIterations(10), steps.Armijo(shrink=0.1)
    methods = {
        "GPN": (solvers.ProxNewton(hessians.Exact(), solvers.PrimalDual(), *ten_steps), 9.5, 221),
        "PDFP²O": (solvers.PrimalDual(), 76.9, 156),
        "FISTA": (solvers.FISTA(), 23.4, 119),
    }
    for name, low in options.some({"kanzow-overlap": -1, "kanzow-overlap-positive": 0}).items():
        title = f"Overlapping groups, A uniform on [{low}, 1] (Table 5)"
        draw = functools.partial(instance, low)
        compare(options, title, name, methods, draw, max_iter=5000, budget=4000)


def picture_task(side, white=255):
    """The restoration problem, and the original, whose f the errors are measured from."""
    from skimage import data, transform

    original = white * transform.resize(data.camera(), (side, side))
    bell = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 4**2))
    blur = operators.Convolution(np.outer(bell, bell) / bell.sum() ** 2, original.shape)
    blurred = blur @ original + 1e-3 * np.random.default_rng(0).standard_t(1, original.shape)
    g = StudentSum(blur, blurred, 1.0)
    h = penalties.Composed(penalties.L1(1e-4), operators.Haar(original.shape, 4))
    return Task(g, h, blurred, float(g(original) + h(original))), original


def image(options):
    """Section 5.4: Table 6 and Figure 4. Each method gets the products that it had there."""
    fifty = solvers.FISTA(), forcing.FixedIterations(50), steps.Armijo(shrink=0.1)
    methods = {
        "GPN": (solvers.ProxNewton(hessians.Exact(), *fifty), 10_149, 99, 0.27),
        "GPN+": (solvers.ProxNewton(hessians.Clipped(), *fifty), 10_149, "", ""),
        "QGPN": (solvers.ProxNewton(hessians.LBFGS(10), *fifty), 413, 194, 0.99),
        "PG": (solvers.ProxGradient(), 10_324, 4839, 0.58),
        "SNF": (solvers.SemismoothNewton(), 9868, 52, 3.17),
    }
    task, original = picture_task(16 if options.quick else 256)
    pictures, rows = {"original": original, "blurred": task.x0}, []
    for method, (solver, budget, taken, excess) in options.some(methods).items():
        limits = {"max_iter": 6000, "budget": 200 if options.quick else budget, "accuracy": -1}
        runs = race(options, "kanzow-image", {method: solver}, lambda _: task, **limits)
        ends = [own[0] for own in runs.values()]
        noise = [np.mean((np.clip(end.x, 0, 255) - original) ** 2) for end in ends]
        rows.append(
            [
                *(method, taken, *map(iterations, ends)),
                *(excess, *(f"{end.error:.2f}" for end in ends)),
                *(f"{10 * np.log10(255**2 / each):.1f}" for each in noise),
                ends[0].stats.iterations - ends[0].stats.newton_steps,
            ]
        )
        pictures[method] = ends[0].x
    head = ["iterations", *COLUMNS, "f/f(original) − 1", *COLUMNS]
    head += [*(f"PSNR, {column}" for column in COLUMNS), "gradient steps as published"]
    table("Image restoration (Table 6)", ["method", *head], rows, {})
    figure, axes = plt.subplots(1, 7, figsize=(12, 2), layout="constrained")
    for axis, (name, picture) in zip(axes, pictures.items(), strict=False):
        axis.imshow(picture, cmap="gray", vmin=0, vmax=255)
        axis.set(title=name, xticks=[], yticks=[])
    options.save(figure, "kanzow-image")
