"""Data made by formulas, so that R could be given the same numbers."""

import numpy as np

K = np.arange(100)
X, NOISE = np.c_[np.sin(K / 9), np.cos(K), np.sin(K**2 / 7)], np.sin(K**2)
SIGNAL, FOLDS = X[:, 0] + NOISE, np.where(K < 12, 1, 2 + K % 4)
COUNTS, LAMBDAS = np.round(np.exp(4 + X[:, 0]) + 5 * NOISE), [0.3, 0.1, 0.03, 0.01]
WEIGHTED = {"sample_weight": 1 + K % 3, "intercept": True}
TIMES, EVENTS = 1 + np.round(10 * np.exp(NOISE - X[:, 0])), (K % 4 != 1) | (K < 40)
