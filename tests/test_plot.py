"""Pictures of a solve."""

import matplotlib.pyplot as plt
import pytest

import jaxprox as jp
from jaxprox import losses, penalties, plot
from tests.support import X, Y


def test_convergence_is_drawn_from_a_history():
    g = losses.LeastSquares(X, Y)
    solution = jp.minimize(g, penalties.L1(0.1), solver=jp.solvers.ProxGradient(), history=True)
    _, axis = plt.subplots()
    assert plot.convergence(solution, axis, label="gradient") is axis
    assert axis.lines[0].get_ydata()[-1] == solution.residual
    plt.close()
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(solution.replace(history=None))
