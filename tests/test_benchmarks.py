"""The benchmark commands, on small problems."""

import numpy as np
import pytest

from benchmarks.papers.__main__ import EXPERIMENTS
from benchmarks.papers.__main__ import main as papers
from benchmarks.stress import problems, run


@pytest.mark.grid("liu")
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_papers_experiments_run_in_quick_mode(name, tmp_path, capsys):
    papers([name, "--quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| iterations" in printed and "| over" not in printed and list(tmp_path.glob("*.png"))


@pytest.mark.slow
def test_a_slice_of_the_stress_run():
    program = problems.Program("poisson", "weighted l1", (60, 12), np.float64, ones=True)
    assert run.outcomes(program, range(12))[0] == {("float64", "converged"): 12}
