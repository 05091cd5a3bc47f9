"""Batches of constrained problems with their gradients, for `any_problem` to time."""

import functools

import numpy as np

from benchmarks import programs


class Layer:
    """A row whose result is a gradient for each element of a batch."""

    def _gradient(self, layer):
        import jax

        jax.config.update("jax_enable_x64", True)
        return jax.grad(lambda y, *others: (layer(y, *others) @ self.weights).sum())


class LeastSquaresLayer(Layer):
    """The gradient of 128 least-squares layers with 50 unknowns, x ≥ 0 and five equalities."""

    peers = ("cvxpylayers",)

    def __init__(self):
        rng = np.random.default_rng(0)
        self.X, self.y = rng.standard_normal((100, 50)), rng.standard_normal((128, 100))
        self.A, self.weights = rng.uniform(size=(5, 50)), rng.standard_normal(50)
        self.b = self.A.mean(axis=1)

    def jaxprox(self):
        import jax

        import jaxprox as jp

        def one(y, tol):
            h = jp.penalties.NonNegative() + jp.penalties.LinearConstraint(self.A, self.b, self.b)
            return jp.minimize(jp.losses.LeastSquares(self.X, y), h, tol=tol).x

        gradient = jax.jit(self._gradient(jax.vmap(one, (0, None))))
        return lambda tol: np.asarray(gradient(self.y, tol))

    def cvxpylayers(self):
        import cvxpy as cp
        from cvxpylayers.jax import CvxpyLayer

        x, y = cp.Variable(50), cp.Parameter(100)
        objective = cp.Minimize(cp.sum_squares(self.X @ x - y) / 200)
        layer = CvxpyLayer(cp.Problem(objective, [x >= 0, self.A @ x == self.b]), [y], [x])
        # Its default, iterative derivative is a few per cent off here, whatever the tolerance.
        gradient = self._gradient(
            lambda y, tol: layer(y, solver_args={"eps": tol, "mode": "dense"})[0]
        )
        return lambda tol: np.asarray(gradient(self.y, tol))


class QPLayer(Layer):
    """The gradient in c of 128 QPs with 50 unknowns, 10 equalities and 50 inequalities."""

    peers = "moreau", "qpax"
    sizes, shared = (50, 10, 50, 128), True

    def __init__(self):
        n, self.equalities, _, batch = self.sizes
        self.qp = programs.layer(*self.sizes)
        if not self.shared:
            each = [programs.layer(*self.sizes[:3], 1, seed) for seed in range(batch)]
            self.qp = programs.QP(*map(np.stack, zip(*each, strict=True)))._replace(c=self.qp.c)
        self.weights = np.random.default_rng(1).standard_normal(n)

    def compiled(self, one):
        """For `one(c, Q, A, lower, upper, tol)`."""
        import jax

        axes = 0, *[None if self.shared else 0] * 4, None
        gradient = jax.jit(self._gradient(jax.vmap(one, axes)))
        Q, c, *others = jax.device_put(self.qp[:5])
        return lambda tol: np.asarray(gradient(c, Q, *others, tol))

    def jaxprox(self):
        import jaxprox as jp

        def one(c, Q, A, lower, upper, tol):
            h = jp.penalties.LinearConstraint(A, lower, upper)
            return jp.minimize(jp.losses.Quadratic(Q, c), h, tol=tol).x

        return self.compiled(one)

    def moreau(self):
        import moreau.jax

        (m, n), k = self.qp.A.shape[-2:], self.equalities
        patterns = [(np.arange(rows + 1) * n, np.tile(np.arange(n), rows)) for rows in (n, m)]
        cones = moreau.Cones(num_zero_cones=k, num_nonneg_cones=m - k)

        @functools.cache
        def with_tolerance(tol):
            accuracy = moreau.IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            settings = moreau.Settings(batch_size=len(self.qp.c), ipm_settings=accuracy)
            solver = moreau.jax.Solver(n, m, *patterns[0], *patterns[1], cones, settings)
            return self.compiled(
                lambda c, Q, A, lower, upper, _: solver.solve(Q.ravel(), A.ravel(), c, upper).x
            )

        return lambda tol: with_tolerance(tol)(tol)

    def qpax(self):
        import qpax

        def one(c, Q, A, lower, upper, tol):
            k, options = self.equalities, {"solver_tol": tol, "target_kappa": tol}
            return qpax.solve_qp_primal(Q, c, A[:k], upper[:k], A[k:], upper[k:], **options)

        return self.compiled(one)


class SmallQPLayer(QPLayer):
    """The same for 1,024 QPs with 10 unknowns, 2 equalities and 10 inequalities."""

    sizes = 10, 2, 10, 1024


class OwnQPLayer(QPLayer):
    """As the first, but each has its own Q and A."""

    shared = False
