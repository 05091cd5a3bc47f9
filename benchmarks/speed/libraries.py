"""Each library's way to solve a problem.

A function here puts the data in the library's preferred layout and returns `solve(tol)`, which
gives the answer, or the answer and the seconds if they were measured elsewhere.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

MANY = 100_000


def by_columns(X):
    return X.tocsc() if scipy.sparse.issparse(X) else np.asfortranarray(X)


def skglm(problem):
    from skglm import datafits, penalties, solvers

    X, logistic = by_columns(problem.X), problem.loss == "logistic"
    method, datafit = (
        (solvers.ProxNewton, datafits.Logistic)
        if logistic
        else (solvers.AndersonCD, datafits.Quadratic)
    )

    def solve(tol):
        from skglm.utils.jit_compilation import compiled_clone

        if problem.task == "responses":
            solver, h = (
                method(tol=tol, fit_intercept=False),
                compiled_clone(penalties.L1(problem.lam)),
            )
            fit = compiled_clone(datafit())
            return np.stack(
                [fit.initialize(X, y) or solver.solve(X, y, fit, h)[0] for y in problem.y]
            )
        solver, fit = method(tol=tol, max_iter=1000, fit_intercept=False), compiled_clone(datafit())
        if scipy.sparse.issparse(X):
            fit.initialize_sparse(X.data, X.indptr, X.indices, problem.y)
        else:
            fit.initialize(X, problem.y)
        w, z, answers = np.zeros(X.shape[1]), np.zeros(X.shape[0]), []
        for lam in np.atleast_1d(problem.lam):
            w = solver.solve(X, problem.y, fit, compiled_clone(penalties.L1(lam)), w, z)[0]
            answers.append(w.copy())
        return np.squeeze(answers)

    return solve


def celer(problem):
    from celer import celer_path

    X, logistic = by_columns(problem.X), problem.loss == "logistic"
    alphas = np.atleast_1d(problem.lam) * (len(problem.y) if logistic else 1)
    kind = "logreg" if logistic else "lasso"
    return lambda tol: celer_path(X, problem.y, kind, alphas=alphas, tol=tol, max_iter=100)[
        1
    ].T.squeeze()


def sklearn(problem):
    from sklearn.covariance import graphical_lasso
    from sklearn.linear_model import LogisticRegression, lasso_path

    if problem.task == "glasso":
        return lambda tol: graphical_lasso(problem.X, problem.lam, tol=tol, enet_tol=tol / 100)[1]
    if problem.loss == "squares":
        X, alphas = by_columns(problem.X), np.atleast_1d(problem.lam)
        return lambda tol: lasso_path(
            X, problem.y, alphas=alphas, tol=tol, max_iter=MANY, copy_X=False
        )[1].T.squeeze()

    def liblinear(X, y, tol):
        strength = 1 / (len(y) * problem.lam)
        model = LogisticRegression(
            l1_ratio=1, C=strength, solver="liblinear", fit_intercept=False, tol=tol, max_iter=1000
        )
        return model.fit(X, y).coef_[0]

    if problem.task == "batch":
        return lambda tol: np.stack(
            [liblinear(*one, tol) for one in zip(problem.X, problem.y, strict=True)]
        )
    return lambda tol: liblinear(problem.X, problem.y, tol)


def glum(problem):
    from glum import GeneralizedLinearRegressor

    X, logistic = by_columns(problem.X), problem.loss == "logistic"
    y = (problem.y > 0).astype(float) if logistic else problem.y
    options = {"alpha": problem.lam, "l1_ratio": 1, "fit_intercept": False}
    family = "binomial" if logistic else "normal"
    return lambda tol: (
        GeneralizedLinearRegressor(family=family, gradient_tol=tol, **options).fit(X, y).coef_
    )


def adelie(problem):
    import adelie as ad

    X, logistic = by_columns(problem.X), problem.loss == "logistic"
    X = ad.matrix.sparse(X) if scipy.sparse.issparse(X) else ad.matrix.dense(X)
    glm = ad.glm.binomial((problem.y > 0).astype(float)) if logistic else ad.glm.gaussian(problem.y)
    options = {"intercept": False, "early_exit": False, "progress_bar": False}

    def solve(tol):
        lambdas = np.atleast_1d(problem.lam)
        state = ad.grpnet(X, glm, lmda_path=lambdas, tol=tol / 100, irls_tol=tol / 100, **options)
        return state.betas.toarray()[-len(lambdas) :].squeeze()

    return solve


def spams(problem):
    import spams

    signals, lam = by_columns(problem.y.T), float(problem.lam * len(problem.X))
    X = by_columns(problem.X)
    return lambda tol: spams.lasso(signals, D=X, lambda1=lam, numThreads=2).toarray().T


def fista(problem):
    """Batched FISTA as a user of JAX would write it. The tolerance sets its number of steps."""
    import jax
    import jax.numpy as jnp

    @jax.jit
    def run(X, y, lam, steps):
        gram, pulls = X.T @ X / len(X), y @ X / len(X)
        step = 1 / jnp.linalg.norm(X, 2) ** 2 * len(X)

        def advance(k, both):
            ahead = both[0] + k / (k + 3) * (both[0] - both[1])
            u = ahead - step * (ahead @ gram - pulls)
            return u - jnp.clip(u, -step * lam, step * lam), both[0]

        return jax.lax.fori_loop(0, steps, advance, (0 * pulls, 0 * pulls))[0]

    data = jax.device_put((problem.X, problem.y, problem.lam))
    return lambda tol: np.asarray(run(*data, round(50 * 1.4 ** -np.log10(tol))))


def jaxopt(problem):
    import jax
    import jax.numpy as jnp
    import jaxopt

    jax.config.update("jax_enable_x64", True)

    def loss(w, X, y):
        z = X @ w
        return jnp.mean(
            jnp.logaddexp(0, -y * z) if problem.loss == "logistic" else (z - y) ** 2 / 2
        )

    def fit(lam, X, y, tol):
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, tol=tol, maxiter=MANY)
        return solver.run(jnp.zeros(X.shape[1]), lam, X, y).params

    run = {
        "vmap": jax.vmap(fit, (0, None, None, None)),
        "batch": jax.vmap(fit, (None, 0, 0, None)),
        "gradient": jax.grad(lambda *args: loss(fit(*args), *problem.held_out)),
    }.get(problem.task, fit)
    data = jax.device_put((problem.lam, problem.X, problem.y))
    compiled = jax.jit(run).lower(*data, 1.0).compile()
    return lambda tol: np.asarray(compiled(*data, tol))


_R = """
arguments <- commandArgs(TRUE); setwd(arguments[1]); tol <- as.numeric(arguments[2])
read <- function(name) readBin(name, "double", file.size(name) / 8)
shape <- read("shape"); lam <- read("lam")
X <- if (file.exists("rows")) {
  Matrix::sparseMatrix(read("rows") + 1, p = read("starts"), x = read("X"), dims = shape)
} else matrix(read("X"), shape[1])
fit <- if (arguments[3] == "logdet") {
  function() glasso::glasso(X, lam, thr = tol, penalize.diagonal = FALSE)$wi
} else {
  y <- read("y"); study <- arguments[4] %in% c("study", "cv")
  families <- c(squares = "gaussian", logistic = "binomial")
  family <- if (arguments[3] %in% names(families)) families[[arguments[3]]] else arguments[3]
  if (family == "cox") y <- cbind(time = y[c(TRUE, FALSE)], status = y[c(FALSE, TRUE)])
  glmnet::glmnet.control(fdev = 0, devmax = 1)
  options <- list(X, y, family = family, lambda = lam, thresh = tol / 1000, maxit = 1e7,
                  standardize = FALSE, offset = if (file.exists("offset")) read("offset"))
  if (family != "cox") options$intercept <- study
  function() if (arguments[4] == "cv") {
    do.call(glmnet::cv.glmnet, c(options, list(foldid = read("folds") + 1)))$glmnet.fit
  } else do.call(glmnet::glmnet, options)
}
coefficients <- function(fit) {
  if (arguments[3] == "logdet") return(fit)
  if (!study) return(as.matrix(fit$beta))
  if (family == "cox") return(rbind(as.matrix(fit$beta), 0))
  if (family != "multinomial") return(rbind(as.matrix(fit$beta), fit$a0))
  each <- lapply(seq_along(fit$beta), function(k) rbind(as.matrix(fit$beta[[k]]), fit$a0[k, ]))
  aperm(simplify2array(each), c(3, 1, 2))
}
timed <- function() {
  start <- Sys.time(); w <<- fit(); as.numeric(Sys.time() - start, units = "secs")
}
seconds <- timed()
if (seconds < 1) seconds <- min(timed(), timed())  # The first call loads the package.
writeBin(c(seconds, as.numeric(coefficients(w))), "answer")
"""


def r(problem):
    """glmnet, or glasso for the graphical lasso, timed inside R."""
    folder = tempfile.TemporaryDirectory()
    X = by_columns(problem.X)
    arrays = {"shape": X.shape, "lam": problem.lam, "y": 0 if problem.y is None else problem.y}
    if scipy.sparse.issparse(X):
        arrays |= {"X": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        arrays["X"] = X.T
    if problem.offset is not None:
        arrays["offset"] = problem.offset
    if problem.task == "cv":
        arrays["folds"] = problem.folds
    for name, array in arrays.items():
        np.asarray(array, float).tofile(Path(folder.name) / name)
    script = Path(folder.name) / "solve.R"
    script.write_text(_R)

    def solve(tol):
        command = ["Rscript", script, folder.name, str(tol), problem.loss, problem.task]
        subprocess.run(command, check=True, capture_output=True)
        answer = np.fromfile(Path(folder.name) / "answer")
        if problem.task in ("study", "cv"):
            return answer[1:].reshape(len(problem.lam), X.shape[1] + 1, -1).squeeze(), answer[0]
        w = answer[1:].reshape(-1, X.shape[1]).squeeze()
        return ((w + w.T) / 2 if problem.loss == "logdet" else w), answer[0]

    return solve
