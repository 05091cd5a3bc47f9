"""Linear models for labels."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from jaxprox._input.arrays import as_count
from jaxprox._input.rules import in_some_row
from jaxprox._jax.module import Rule, enforce, is_traced
from jaxprox._jax.types import ArrayLike, MatrixLike, Product, Shape
from jaxprox.losses.linear import LinearModel


class _ClassificationLoss(LinearModel):
    convex = classifies = True

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        return jnp.zeros_like(y)


def _in_one_coding(y: Any, from_zero_to_one: Any) -> ArrayLike:
    """Whether each label is one of those, or else is −1 in a y of nothing but ±1."""
    return from_zero_to_one | ((y == -1) & ~in_some_row((abs(y) != 1).ravel()))


class Binary(_ClassificationLoss):
    def rules(self) -> list[Rule]:
        labels = Rule(
            "y must hold the labels {0, 1} or {-1, 1}, or booleans; for other labels pass "
            "y == positive_label, and for more than two classes use Multinomial.",
            lambda y: _in_one_coding(y, (y == 0) | (y == 1)),
            (self.y,),
        )
        return [*super().rules(), labels]


def _tail(margin: jax.Array) -> jax.Array:
    # Not `abs`: where JAX drops the rules below, zero must lie on one side in every branch.
    return jnp.exp(jnp.where(margin > 0, -margin, margin))


@jax.custom_jvp
def log_loss(margin: jax.Array) -> jax.Array:
    return jnp.where(margin > 0, 0, -margin) + jnp.log1p(_tail(margin))


@jax.custom_jvp
def _error_probability(margin: jax.Array) -> jax.Array:
    """The probability 1/(1 + exp(margin)) of the other label."""
    tail = _tail(margin)
    return jnp.where(margin > 0, tail, 1) / (1 + tail)


# By hand, since autodiff's σ(1 − σ) rounds to zero in one tail, and all three share one exp.
log_loss.defjvps(lambda tangent, _, margin: -_error_probability(margin) * tangent)
_error_probability.defjvps(
    lambda tangent, error, margin: -error * _error_probability(-margin) * tangent
)


class Logistic(_ClassificationLoss):
    """The mean of log(1 + exp(−yz)), for labels {0, 1}, {−1, 1} or booleans.

    y may also hold proportions in [0, 1], with the numbers of trials as `sample_weight`. A y of
    shape (n, k) has k outputs, whose terms are summed. The arguments are those of `LinearModel`.

    >>> g = losses.Logistic([[1.0], [2.0], [3.0], [4.0]], [1, 1, 0, 1], intercept=True)
    >>> print(f"{jp.minimize(g, penalties.L1(10.0)).x.intercept:.3f}")  # log 3
    1.099
    """

    positive = is_cross_entropy = known_scale = multi_output = squeezes = True
    inverse_link = staticmethod(jax.nn.sigmoid)

    def rules(self) -> list[Rule]:
        labels = Rule(
            "y must hold the labels {0, 1} or {-1, 1}, booleans or proportions; for other labels "
            "pass y == positive_label, and for more than two classes use Multinomial.",
            lambda y: _in_one_coding(y, (y >= 0) & (y <= 1)),
            (self.y,),
        )
        return [*super().rules(), labels]

    def solvable(self, free: tuple[bool, ...]) -> list[Rule]:
        return self.needs(
            free,
            "y has only one class, so the intercept has no finite optimum; add rows of the other "
            "class or use intercept=False.",
            lambda y, counted: in_some_row((y > 0) & counted) & in_some_row((y < 1) & counted),
        )

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        margin = jnp.where(y > 0.5, z, -z)
        return log_loss(margin) + jnp.where(y > 0.5, 1 - y, jnp.where(y < 0, 0, y)) * margin

    def least_row_loss(self, y: jax.Array) -> jax.Array:
        mixed = (y > 0) & (y < 1)
        y = jnp.where(mixed, y, 0.5)
        return jnp.where(mixed, -y * jnp.log(y) - (1 - y) * jnp.log1p(-y), 0)


def _continued_fraction(terms: int) -> tuple[list[float], ...]:
    """1 + u/(1 + 2u/(1 + 3u/…)) as a ratio of two polynomials, from their highest powers down."""
    top = bottom = np.polynomial.Polynomial([1.0])
    for k in range(terms, 0, -1):
        top, bottom = top + np.polynomial.Polynomial([0, k]) * bottom, top
    return tuple(each.coef[::-1].tolist() for each in (top, bottom))


# For each width of float, the margin from which that many terms are exact to rounding. Nearer to
# zero, the curvature by autodiff loses no more than the fourth power of that.
_LAPLACE, _NORMAL_TAIL = _continued_fraction(16), {4: 2.5, 8: 6.0}


class Probit(Binary):
    """Probit regression: the mean of −log Φ(yz), where Φ is the normal distribution function.

    y is a vector of labels, as for `Logistic`. The arguments are those of `LinearModel`.

    >>> g = losses.Probit([[1.0], [2.0]], [1, 0])
    >>> print(f"{g(jnp.zeros(1)):.3f}")  # −log ½
    0.693
    """

    positive = is_cross_entropy = known_scale = True
    inverse_link = staticmethod(jax.scipy.special.ndtr)
    solvable = Logistic.solvable  # type: ignore[assignment]

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        margin = jnp.where(y > 0, z, -z)
        start = _NORMAL_TAIL[z.dtype.itemsize]
        far, sure = margin < -start, margin > 0
        # The smaller of Φ and 1 − Φ, so that a sure row keeps the tiny loss that it counts by.
        tail = jax.scipy.special.ndtr(jnp.where(far, 0, jnp.where(sure, -margin, margin)))
        near = jnp.where(sure, -jnp.log1p(-tail), -jnp.log(jnp.where(sure, 1, tail)))
        return jnp.where(far, _far_normal_tail(jnp.where(far, -margin, start)), near)


def _far_normal_tail(t: jax.Array) -> jax.Array:
    """−log Φ(−t), by Laplace's continued fraction. Nothing cancels in its derivatives."""
    u = (1 / t) ** 2
    top, bottom = (functools.reduce(lambda a, c: a * u + c, each, 0 * u) for each in _LAPLACE)
    return t * t / 2 + math.log(2 * math.pi) / 2 + jnp.log(t) + jnp.log(top / bottom)


class SquaredHinge(Binary):
    """The mean of max(0, 1 − yz)², with the labels and arguments of `Probit`.

    >>> g = losses.SquaredHinge([[1.0], [2.0]], [1, 0])
    >>> print(f"{g(jnp.ones(1)):.3f}")  # (0 + 3²) / 2
    4.500
    """

    may_recede = False

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        shortfall = 1 - jnp.where(y > 0, z, -z)
        return jnp.where(shortfall <= 0, 0, shortfall) ** 2


def _distinct(labels: jax.Array) -> np.ndarray:
    if labels.is_fully_addressable:
        return np.unique(np.asarray(labels))
    # No process can read them all, but each can read a count.
    classes = np.arange(min(int(labels.max()), labels.size) + 1)
    return classes[np.asarray(jnp.any(labels[:, None] == classes[None, :], axis=0))]


class Multinomial(_ClassificationLoss):
    """The mean softmax cross-entropy log Σ exp(z) − z[y], for labels 0 … k − 1.

    `coef` has shape (p, k). Adding a constant to all k intercepts changes nothing, so the default
    solver returns the ones that sum to zero. Pass `n_classes` if y is traced, or if some class
    never occurs in it. The other arguments are those of `LinearModel`.

    >>> g = losses.Multinomial([[1.0], [2.0], [3.0]], [0, 1, 2])
    >>> print(f"{g(jnp.zeros((1, 3))):.3f}")  # log 3
    1.099
    """

    static = ("n_classes",)
    positive = is_cross_entropy = known_scale = True
    elementwise = False
    inverse_link = staticmethod(jax.nn.softmax)

    def __init__(
        self, X: MatrixLike, y: ArrayLike, n_classes: int | None = None, **options: Any
    ) -> None:
        self.n_classes = None if n_classes is None else as_count("n_classes", n_classes, least=2)
        super().__init__(X, y, **options)

    def output_shape(self) -> Shape:
        if self.n_classes is None:
            if is_traced(self.y):
                raise TypeError("y is traced, so its classes can't be counted; pass n_classes.")
            enforce([self._labels(np.inf)])
            present = _distinct(self.y)
            self.n_classes = int(np.sum(present == np.arange(len(present))))
            if self.n_classes < max(len(present), 2):
                raise ValueError(
                    f"y lacks a class: class {self.n_classes} never occurs. Number the classes "
                    "from 0, as np.unique(y, return_inverse=True)[1] does, or pass n_classes."
                )
        return (self.n_classes,)

    def rules(self) -> list[Rule]:
        return [*super().rules(), self._labels(self.outputs[0])]

    def _labels(self, count: float) -> Rule:
        message = "y must hold whole-number labels from 0 to n_classes - 1."
        return Rule(message, lambda y: (y >= 0) & (y < count) & (y == y.round()), (self.y,))

    def solvable(self, free: tuple[bool, ...]) -> list[Rule]:
        classes = np.arange(self.outputs[0], dtype=self.y.dtype)
        return self.needs(
            free,
            "y lacks a class, whose intercept then has no finite optimum; number the classes "
            "that occur from 0, as np.unique(y, return_inverse=True)[1] does.",
            lambda y, counted: ((y[:, None] == classes[None, :]) & counted[:, None]).any(axis=0),
        )

    def row_hessian(self, predictions: jax.Array) -> Product:
        # In closed form, since autodiff's product takes several times the passes over the rows.
        probabilities, likeliest = self._probabilities(predictions)
        weighted = self.weights[:, None] * probabilities

        def product(v: jax.Array) -> jax.Array:
            ones = jnp.ones(self.outputs, v.dtype)  # XLA sums along short rows slowly.
            # So that nothing cancels in a sure row.
            v -= (jnp.where(likeliest, v, 0) @ ones)[:, None]
            return weighted * (v - ((probabilities * v) @ ones)[:, None])

        return product

    def curvatures(self, predictions: jax.Array, slopes: jax.Array) -> jax.Array:
        probabilities, likeliest = self._probabilities(predictions)
        rest = jnp.sum(jnp.where(likeliest, 0, probabilities), axis=1, keepdims=True)
        return self.weights[:, None] * probabilities * jnp.where(likeliest, rest, 1 - probabilities)

    def _probabilities(self, predictions: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = self.with_offset(predictions)
        return jax.nn.softmax(z), jax.nn.one_hot(jnp.argmax(z, axis=1), z.shape[1], dtype=bool)

    def identifiable(self, z: jax.Array) -> jax.Array:
        return z - (z @ jnp.full(self.outputs, 1 / self.outputs[0], z.dtype))[:, None]

    def canonical(self, intercept: jax.Array) -> jax.Array:
        return intercept - jnp.mean(intercept)

    def row_loss(self, z: jax.Array, y: jax.Array) -> jax.Array:
        own = y[:, None] == jnp.arange(self.outputs[0], dtype=y.dtype)[None, :]
        # As a two-class loss against all the others, so that a sure row keeps its tiny terms.
        others = jax.nn.logsumexp(jnp.where(own, -jnp.inf, z), axis=1)
        return log_loss(jnp.sum(jnp.where(own, z, 0), axis=1) - others)
