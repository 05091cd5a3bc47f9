"""The problems. A program is compiled once, and each of its problems draws its own data.

A program has one of nine losses, one of ten penalties and constraints, one of four shapes and a
dtype. Some have their own column of ones, some pass g as a function, and two in fifty are
graphical lassos.

A problem has one of six designs: a year, an identifier near 10⁶, a raw polynomial, complete sets
of one-hot columns, rates up to six orders of magnitude apart, or correlated columns. The last get
units up to four orders of magnitude apart, and means of ten times their spread. λ spans four
orders of magnitude.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

GROUP, CLASSES = 4, 3
TALL, WIDE = ((60, 12), (300, 40)), ((40, 100), (80, 600))
# Of XᵀX in the correlated design, before the columns get their units.
CONDITION = {np.float64: 1e8, np.float32: 1e4}
LOSSES = (
    "squares",
    "logistic",
    "poisson",
    "gamma",
    "huber",
    "hinge",
    "student",
    "cox",
    "multinomial",
)
PENALTIES = (
    *("none", "l1", "weighted l1", "elastic", "group", "sparse group"),
    *("box", "nonnegative", "l1 ball", "scad", "none"),
)


class Program(NamedTuple):
    loss: str
    penalty: str
    shape: tuple[int, int]
    dtype: type
    ones: bool = False
    """Whether X's last column is ones, in place of an intercept."""
    plain: bool = False
    """Whether g is given as a plain function."""
    hidden: bool = False
    """Whether that function hides its linear model, so that the general method solves it."""

    @property
    def intercept(self):
        return not self.ones and self.loss != "cox"

    def __str__(self):
        notes = ["own ones"] * self.ones + ["plain function"] * self.plain
        notes += ["hidden"] * self.hidden
        return ", ".join([self.loss, self.penalty, str(self.shape), self.dtype.__name__, *notes])


class Data(NamedTuple):
    design: str
    X: np.ndarray
    y: np.ndarray
    """For Cox, a column of times and one of events."""
    t: np.ndarray
    """The penalty's weight or the constraint's size."""


def programs(count, seed):
    """Combinations in which no loss meets a penalty twice, and then graphical lassos."""
    rng = np.random.default_rng(seed)
    for k in range(count):
        dtype = (np.float64, np.float32)[(k + seed) % 2]
        if k >= count - count // 25:
            yield Program("graphical", "l1", (rng.choice([8, 40]).item(), 16), dtype)
            continue
        loss, penalty = LOSSES[k % len(LOSSES)], PENALTIES[(k + 3 * seed) % len(PENALTIES)]
        if penalty == "scad" and loss not in ("squares", "huber", "student"):
            penalty = "l1"  # A bounded penalty leaves separable classes no minimiser.
        if loss == "student" and penalty not in ("none", "l1", "weighted l1", "box", "scad"):
            penalty = "l1"  # Its judge takes only bounds.
        shapes = TALL if penalty in ("none", "nonnegative") else TALL * 2 + WIDE[:1] * 2 + WIDE[1:]
        ones = loss != "cox" and penalty in ("none", "l1", "weighted l1") and rng.random() < 0.5
        plain = loss in ("squares", "logistic", "poisson") and rng.random() < 0.25
        yield Program(loss, penalty, shapes[rng.integers(len(shapes))], dtype, ones, plain)


def correlated(rng, n, p, dtype):
    left, right = (np.linalg.qr(rng.standard_normal((size, min(n, p))))[0] for size in (n, p))
    X = left * np.geomspace(1, CONDITION[dtype] ** (-rng.random() / 2), min(n, p)) @ right.T
    means = 10 * rng.integers(2) * rng.standard_normal(p)
    return (X / X.std() + means) * 10 ** (rng.integers(3) * rng.uniform(-1, 1, p))


def beside_noise(columns):
    def design(rng, n, p, dtype):
        own = np.column_stack(columns(rng, n))
        return np.column_stack([own, rng.standard_normal((n, p - own.shape[1]))])

    return design


def powers(x, degree):
    return [x**k for k in range(1, degree + 1)]


def levels(rng, n, count):
    return list(np.eye(count)[rng.permutation(n) % count].T)


DESIGNS = {
    "correlated": correlated,
    "year": beside_noise(lambda rng, n: [2000.0 + rng.integers(0, rng.integers(8, 25), n)]),
    "identifier": beside_noise(
        lambda rng, n: [1e6 + rng.integers(0, 10 ** rng.uniform(1.5, 4), n)]
    ),
    "polynomial": beside_noise(lambda rng, n: powers(rng.uniform(20, 80, n), rng.integers(2, 5))),
    "one-hot": beside_noise(lambda rng, n: [*levels(rng, n, 3), *levels(rng, n, 4)]),
    "rates": beside_noise(lambda rng, n: levels(rng, n, 4)[1:]),
}


def response(rng, loss, z):
    n = len(z)
    if loss in ("logistic", "hinge"):
        return np.r_[1, -1, np.where(rng.random(n) < expit(1.5 * z), 1.0, -1.0)[2:]]
    if loss == "multinomial":
        chances = softmax(np.outer(z, [-1, 0, 1]), axis=1).cumsum(axis=1)
        return np.r_[0, 1, 2, np.argmax(rng.random((n, 1)) < chances, axis=1)[3:]]
    if loss == "cox":
        times = np.ceil(20 * rng.exponential(np.exp(-z)))  # With ties.
        return np.c_[times, np.r_[1, rng.random(n - 1) < 0.7]]
    if loss == "poisson":
        return rng.poisson(np.exp(z + 1))
    if loss == "gamma":
        return rng.gamma(3, np.exp(z))
    return (3 if loss == "huber" else 1) * (z + 0.5 * rng.standard_normal(n))


def draw(rng, program):
    (n, p), loss, penalty, dtype = program.shape, program.loss, program.penalty, program.dtype
    if loss == "graphical":
        S = np.cov(correlated(rng, n, p, np.float32), rowvar=False)
        deviations = np.sqrt(np.diag(S))
        lam = 10 ** rng.uniform(-2, 0) * np.outer(deviations, deviations)
        return Data("correlated", S.astype(dtype), np.zeros(0), lam.astype(dtype))
    names = [*DESIGNS, "correlated"]
    design = names[rng.integers(len(names))]
    X = DESIGNS[design](rng, n, p, dtype).astype(dtype)
    centred = X - X.mean(axis=0, dtype=float)
    spreads = centred.std(axis=0)
    z = centred[:, :5] / spreads[:5] @ rng.standard_normal(5)
    z /= z.std()
    if design == "rates" and loss in ("poisson", "gamma"):
        z = z / 3 + X[:, :3] @ rng.uniform(0, 14, 3)
    y = response(rng, loss, z).astype(dtype)
    if program.ones:
        X[:, -1], spreads[-1] = 1, 1

    # λ runs over four decades below that at which a typical column enters.
    first = y[:, 1] if loss == "cox" else y / y.mean() if loss == "gamma" else y
    fraction, unit = 10 ** rng.uniform(-4, 0), np.median(spreads)
    t = fraction * unit * (1 if loss in ("student", "huber") else first.std()) / 2
    if penalty in ("box", "l1 ball"):
        t = (0.01 if penalty == "box" else 0.1) * fraction**-0.5 / unit
    if penalty == "weighted l1":  # As glmnet standardises, with some columns left unpenalised.
        t = t / unit * spreads * np.r_[rng.integers(2, size=2), np.ones(p - 3), 1 - program.ones]
    return Data(design, X, y, np.asarray(t, dtype))
