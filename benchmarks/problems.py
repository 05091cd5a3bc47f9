"""The benchmark problems, as NumPy and SciPy data, with their objectives.

The real ones are read from a folder that holds these files.

- `leu`, `a9a`, `mushrooms` and `news20.bz2`, in LIBSVM's format.
- `covtype.npz` and `riboflavin.npz`, with arrays `X` and `y`.
- `stocks.npz`, with an array `prices` that has a row for each day.
- `flchain.csv.gz`, the table of that name in R's `survival`.
- `ohlsson.csv.gz`: six rating factors, `owner_age` and `vehicle_age` among them, then `years`,
  `claims` and `cost`.
- QUIC's `ER_692.mat`.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import scipy.special

STUDIES = "riboflavin", "mushrooms", "ohlsson", "flchain", "digits"
FOLDS = 10
FILES = {
    "covtype": "covtype.npz",
    "leu": "leu",
    "a9a": "a9a",
    "news20": "news20.bz2",
    "glasso": "ER_692.mat",
    "riboflavin": "riboflavin.npz",
    "mushrooms": "mushrooms",
    "ohlsson": "ohlsson.csv.gz",
    "flchain": "flchain.csv.gz",
    "stocks": "stocks.npz",
}


@dataclasses.dataclass
class Problem:
    """A mean loss plus lam·‖w‖₁, with no intercept but in a study. Logistic labels are ±1.

    `task` is what to compute: one solve, a path, a batch of data sets, and so on. For the
    graphical lasso X is the covariance. For Cox, y has a column of times and one of events.
    """

    loss: str
    X: Any
    y: Any
    lam: Any = 0.0
    task: str = "solve"
    held_out: Any = None
    offset: Any = None

    @property
    def folds(self):
        return np.arange(len(self.y)) % FOLDS

    def study_loss(self, w, rows=slice(None)):
        """The loss on some rows, given coefficients whose last row is the intercept."""
        y, z = self.y[rows], self.X[rows] @ w[:-1] + w[-1]
        if self.loss == "cox":
            order = np.argsort(-y[:, 0])
            at_risk = np.searchsorted(-y[order, 0], -y[:, 0], side="right") - 1
            return np.mean(y[:, 1] * (np.logaddexp.accumulate(z[order])[at_risk] - z))
        if self.loss == "multinomial":
            return np.mean(scipy.special.logsumexp(z, axis=1) - z[np.arange(len(y)), y])
        if self.loss == "poisson":
            return np.mean(np.exp(z + self.offset[rows]) - y * (z + self.offset[rows]))
        return np.mean(np.logaddexp(0, -y * z) if self.loss == "logistic" else (z - y) ** 2 / 2)

    def objective(self, w):
        """One value for each problem in the task."""
        if self.loss == "logdet":
            off_diagonal = np.abs(w).sum() - np.abs(np.diag(w)).sum()
            sign, logdet = np.linalg.slogdet(w)
            return np.sum(self.X * w) - logdet + self.lam * off_diagonal if sign > 0 else np.inf
        if self.task in ("study", "cv"):
            sizes = np.abs(w[:, :-1]).reshape(len(w), -1).sum(axis=1)
            return np.array([self.study_loss(each) for each in w]) + self.lam * sizes
        w = w.astype(float)
        z = np.einsum("bij,bj->bi", self.X, w) if self.task == "batch" else (self.X @ w.T).T
        rows = np.logaddexp(0, -self.y * z) if self.loss == "logistic" else (z - self.y) ** 2 / 2
        return rows.mean(axis=-1) + self.lam * np.abs(w).sum(axis=-1)

    @property
    def lambda_max(self):
        slope_at_zero = 0.5 if self.loss == "logistic" else 1.0
        return slope_at_zero * np.abs(self.X.T @ self.y).max() / len(self.y)

    def below_max(self, divisor, **changes):
        return dataclasses.replace(self, lam=self.lambda_max / divisor, **changes)


def sparse_truth(rng, p, nonzeros):
    values = rng.standard_normal(nonzeros)
    truth = np.zeros(p)
    truth[rng.choice(p, nonzeros, replace=False)] = values
    return truth


def autoregressive(loss, n, p, correlation, nonzeros, seed):
    """Gaussian features whose correlation is `correlation` to the power of their distance."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((p, n))
    features[1:] *= (1 - correlation**2) ** 0.5
    for j in range(p - 1):
        features[j + 1] += correlation * features[j]
    X = features.T.copy()
    signal = X @ sparse_truth(rng, p, nonzeros)
    if loss == "squares":
        return Problem(loss, X, signal + rng.standard_normal(n))
    return Problem(loss, X, 2.0 * (rng.random(n) * (1 + np.exp(-signal)) < 1) - 1)


def ten_a_row(rng, n, p):
    """Kanzow and Lechner's sparse design: ten Gaussian entries in each row."""
    values, columns = rng.standard_normal(10 * n), rng.integers(0, p, 10 * n)
    return scipy.sparse.csr_matrix((values, (np.repeat(np.arange(n), 10), columns)), (n, p))


def patches(seed, atoms=256, signals=1024):
    """Sparse coding in float32. Atoms and signals are centred unit 8 × 8 patches of a photo."""
    from sklearn.datasets import load_sample_image
    from sklearn.feature_extraction.image import extract_patches_2d

    picture = load_sample_image("china.jpg").mean(axis=2) / 255
    every = extract_patches_2d(picture, (8, 8), max_patches=40_000, random_state=seed)
    every = (every - every.mean(axis=(1, 2), keepdims=True)).reshape(len(every), -1)
    norms = np.linalg.norm(every, axis=1)
    every = (every[norms > 0.2] / norms[norms > 0.2, None]).astype(np.float32)
    dictionary, y = every[:atoms].T.copy(), every[atoms : atoms + signals]
    return Problem("squares", dictionary, y, np.float32(0.1 / 64), "responses")


def read_libsvm(file):
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(file))
    index = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return scipy.sparse.csr_matrix((X.data, *index), X.shape), y


def _study(name, file):
    """Standardised columns, an intercept but for Cox, and 100 λ."""
    import pandas as pd
    from sklearn.datasets import load_digits

    offset = None
    if name == "riboflavin":
        loss, X, y = "squares", *(np.load(file)[key] for key in "Xy")
    elif name == "mushrooms":
        X, y = read_libsvm(file)
        loss, X, y = "logistic", X.toarray(), np.where(y == 1, 1.0, -1.0)
    elif name == "ohlsson":
        table = pd.read_csv(file)
        table = table[table.years > 0].copy()
        table["owner_age"] = table.owner_age.clip(15, 70) // 5
        table["vehicle_age"] = table.vehicle_age.clip(0, 20) // 2
        loss, X = (
            "poisson",
            pd.get_dummies(table, columns=list(table)[:6]).iloc[:, table.shape[1] - 6 :],
        )
        y, offset = table.claims.to_numpy(float), np.log(table.years.to_numpy())
    elif name == "flchain":
        table = pd.read_csv(file).drop(columns="chapter").dropna()
        table = pd.get_dummies(table[table.futime > 0], columns=["sex", "sample.yr", "flc.grp"])
        loss, y = "cox", np.c_[table.pop("futime"), table.pop("death")].astype(float)
        X = table
    else:
        loss, (X, y) = "multinomial", load_digits(return_X_y=True)
    X = np.asarray(X, float)
    X = X[:, np.ptp(X, axis=0) > 0]
    X = np.ascontiguousarray((X - X.mean(axis=0)) / X.std(axis=0))
    top = np.abs(X.T @ _null_residuals(loss, y, offset)).max() / len(y)
    lam = top * np.geomspace(1, 1e-2 if len(X) < X.shape[1] else 1e-3, 100)
    return Problem(loss, X, y, lam, "study", offset=offset)


def _null_residuals(loss, y, offset):
    """Up to a constant, which centred columns don't see."""
    if loss == "cox":
        at_risk = y[None, :, 0] >= y[:, None, 0]
        return y[:, 1] - y[:, 1] / at_risk.sum(axis=1) @ at_risk
    if loss == "poisson":
        return y - np.exp(offset) * y.sum() / np.exp(offset).sum()
    return np.eye(y.max() + 1)[y] if loss == "multinomial" else y / (1 + (loss == "logistic"))


def _from_file(name, file):
    if name == "stocks":
        returns = np.diff(np.log(np.load(file)["prices"].astype(float)), axis=0)
        return Problem("logdet", np.corrcoef(returns.T), None, 0.2, "glasso")
    if name == "glasso":
        return Problem("logdet", scipy.io.loadmat(file)["S"], None, 0.5, "glasso")
    if name == "covtype":
        arrays = np.load(file)
        X = arrays["X"] / np.abs(arrays["X"].astype(float)).max(axis=0)
        return Problem("logistic", X, np.where(arrays["y"] == 1, 1.0, -1.0), 1e-4)
    X, y = read_libsvm(file)
    if name == "leu":
        return Problem("logistic", X.toarray(), y).below_max(100)
    if name == "a9a":
        return Problem("logistic", X, y, 1e-4)
    from sklearn.preprocessing import normalize

    return Problem("logistic", normalize(X), np.where(y > 10, -1.0, 1.0)).below_max(100)


def make(name, seed=0, data=None):
    """The problem of one row. `data` is the folder that holds the public data sets."""
    if name.startswith("cv:"):
        return dataclasses.replace(make(name[3:], seed, data), task="cv")
    if name in STUDIES:
        return _study(name, name in FILES and Path(data) / FILES[name])
    if name in FILES:
        return _from_file(name, Path(data) / FILES[name])
    if name == "wide":
        return autoregressive("squares", 500, 20_000, 0.7, 40, seed).below_max(30)
    if name == "dense":
        return autoregressive("logistic", 6000, 5000, 0.7, 100, seed).below_max(30)
    if name in ("ill", "callable"):
        task = "solve" if name == "ill" else name
        return autoregressive("logistic", 2000, 500, 0.99, 50, seed).below_max(1000, task=task)
    if name == "tall":
        return dataclasses.replace(autoregressive("logistic", 581_012, 54, 0.9, 25, seed), lam=1e-4)
    if name == "sparse":
        rng = np.random.default_rng(seed)
        X = ten_a_row(rng, 10**6, 10**4)
        signal = X @ sparse_truth(rng, 10**4, 100)
        y = np.sign(signal + 0.1**0.5 * rng.standard_normal(10**6))
        return Problem("logistic", X, y).below_max(10)
    if name == "batch":
        each = [autoregressive("logistic", 100, 40, 0.7, 5, [seed, k]) for k in range(1000)]
        X, y = np.stack([one.X for one in each]), np.stack([one.y for one in each])
        return Problem("logistic", X, y, 0.01, name)
    if name == "coding":
        return patches(seed)
    problem = autoregressive("squares", 500, 5000, 0.7, 40, seed)
    if name == "responses":
        rng = np.random.default_rng([seed, 1])
        truths = np.stack([sparse_truth(rng, 5000, 20) for _ in range(64)])
        y = truths @ problem.X.T + rng.standard_normal((64, 500))
        return Problem("squares", problem.X, y, 0.15, name)
    if name == "gradient":
        other = autoregressive("squares", 200, 5000, 0.7, 40, seed + 1)
        return problem.below_max(30, task=name, held_out=(other.X, other.y))
    return problem.below_max(np.geomspace(1, 30, 50), task=name)
