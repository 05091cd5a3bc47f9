"""Every loss in float32, far into its tails and near its parameters' limits, against 60 digits."""

import functools

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import losses, penalties
from tests.support import X, Y, close

MARGINS = [-3e4, -300, -80, -20, -6.1, -2.6, -2.4, -1, 0, 1e-3, 1, 5, 9, 12]
LOGS = [-60, -20, -3, 0, 0.7, 1.1, 4, 13.8, 30]


def tweedie(p):
    def term(rate, z):
        # Within rounding of a limit there is no constant 1/rate.
        return (mp.exp(rate * z) - (abs(rate) < 1e-6)) / rate if rate else z

    return lambda z, y: term(2 - p, z) - y * term(1 - p, z)


def negative_binomial(alpha):
    return lambda z, y: (y + 1 / alpha) * mp.log1p(alpha * mp.exp(z)) - y * z


def huber(delta):
    return lambda z, y: (z - y) ** 2 / 2 if abs(z - y) < delta else delta * (abs(z - y) - delta / 2)


def student(nu):
    return lambda z, y: mp.log1p((z - y) ** 2 / nu)


def case(kind, formula, zs, ys, **parameter):
    exact = [mp.mpf(float(np.float32(value))) for value in parameter.values()]
    build = functools.partial(kind, **parameter)
    name = "-".join([kind.__name__, *map(str, parameter.values())])
    return pytest.param(build, formula(*exact) if exact else formula, zs, ys, id=name)


RESIDUALS = [-1e15, -1e4, 0.25, 3, 1e4, 1e15]
CASES = [
    case(losses.Logistic, lambda z, y: mp.log1p(mp.exp(-z)), [*MARGINS, 60], [1]),
    case(losses.Logistic, lambda z, y: mp.log1p(mp.exp(z)) - y * z, [-300, -20, 20, 300], [0.25]),
    case(losses.Probit, lambda z, y: -mp.log(mp.ncdf(z)), MARGINS, [1]),
    case(losses.SquaredHinge, lambda z, y: max(0, 1 - z) ** 2, [-1e15, 0, 1e15], [1]),
    case(losses.LeastSquares, lambda z, y: (z - y) ** 2 / 2, RESIDUALS, [0, 2]),
    case(losses.Poisson, lambda z, y: mp.exp(z) - y * z, LOGS, [0, 3, 1e6]),
    case(losses.Gamma, lambda z, y: z + y * mp.exp(-z), LOGS, [1e-9, 3, 1e6]),
    *(case(losses.Huber, huber, RESIDUALS, [0, 2], delta=delta) for delta in (1e-9, 1e9)),
    *(case(losses.StudentT, student, RESIDUALS, [0, 2], nu=nu) for nu in (1e-9, 1e9)),
    *(
        case(losses.NegativeBinomial, negative_binomial, LOGS, [0, 3, 1e6], alpha=alpha)
        for alpha in (1e-12, 1.0, 1e6)
    ),
    *(
        case(losses.Tweedie, tweedie, LOGS, [0] * (p < 2) + [3, 1e6], power=p)
        for p in (1.0, 1 + 2e-7, 1.0001, 1.5, 1.9999, 2.0, 2 + 3e-7, 2.0001)
    ),
    case(losses.Tweedie, tweedie, [-300, 100], [0], power=1.5),
]


@jax.jit
def evaluated(g, zs, ys):
    def at(z, y):
        own, slope = g.replace(y=y[None]), jax.grad(lambda z: g.replace(y=y[None])(z[None]))
        return own(z[None]), slope(z), jax.grad(slope)(z), own.deviance(z[None])

    return jax.vmap(at)(zs, ys)


@pytest.mark.parametrize(("build", "formula", "zs", "ys"), CASES)
def test_value_slope_curvature_and_deviance(build, formula, zs, ys):
    g = build(np.ones((1, 1), np.float32), [1])
    # One length for all, so that each kind of loss is compiled once.
    zs, ys = (np.resize(np.float32(a), 27) for a in np.meshgrid(zs, ys))
    for z, y, *found in zip(zs, ys, *np.asarray(evaluated(g, zs, ys), float), strict=True):
        with mp.workdps(200):
            z, y = mp.mpf(float(z)), mp.mpf(float(y))
            loss = functools.partial(formula, y=y)
            exact = [mp.diff(loss, z, k, h=mp.mpf("1e-30")) for k in range(4)]
            exact.insert(3, 2 * (loss(z) - least(g, loss, y)))
            # What a few roundings of z would do, and of the two terms of a count's value.
            sizes = [*map(abs, exact[1:3]), abs(exact[4]), 2 * abs(exact[1])]
            allowed = 1e-6 * max(abs(z), 1) * np.array(sizes, float)
            if g.depends_on_residual:
                allowed = np.zeros(4)
        exact = np.array(exact[:4], float)
        assert (np.abs(found - exact) <= 3e-5 * np.abs(exact) + allowed + 1e-36).all(), (z, y)


def least(g, loss, y):
    if g.depends_on_residual or y == 0 or (g.classifies and y == 1):
        return 0
    return loss(mp.log(y / (1 - y) if g.classifies else y))


def test_a_sure_or_a_wrong_row_of_many_classes_keeps_its_digits():
    g = losses.Multinomial(np.ones((1, 1), np.float32), [0], n_classes=3)
    for lead in -300, -30, 30, 80:
        z = np.float32([[lead, 0, -1]])
        others = (1 + np.exp(-1)) * np.exp(-float(lead))
        close(g(z), np.log1p(others), 0, 1e-5)
        close(jax.grad(g)(z)[0, 0], -others / (1 + others), 0, 1e-5)


def test_probit_in_float64_is_smooth_across_its_two_formulas():
    zs = np.array([-1e6, -40, -6.001, -5.999, -1, 3, 20])
    found = evaluated(losses.Probit(np.ones((1, 1)), [1]), zs, np.ones(7))
    with mp.workdps(200):
        exact = [[mp.diff(lambda z: -mp.log(mp.ncdf(z)), z, k) for z in zs] for k in range(3)]
    close(np.array(found[:3]), np.array(exact, float), 0, 1e-11)


@pytest.mark.parametrize("power", [2 + 1e-15, 2 + 1e-10])
def test_the_deviance_near_the_power_of_two_is_gammas(power):
    g = losses.Tweedie(np.ones((4, 1)), [0.5, 1, 2, 7], power)
    ratios = np.array([0.5, 1, 2, 7]) / 3
    close(g.deviance(np.log([3.0])), 2 * np.mean(ratios - 1 - np.log(ratios)), 1e-9)


@pytest.mark.slow
def test_probit_in_float32_is_solved_from_far_in_its_tail():
    design, start = np.float32(X), np.full(8, -100, np.float32)
    fit = jp.minimize(losses.Probit(design, Y > 0), penalties.L1(0.05), start)
    assert fit.converged
    close(fit.x, jp.minimize(losses.Probit(X, Y > 0), penalties.L1(0.05)).x, 1e-4)
