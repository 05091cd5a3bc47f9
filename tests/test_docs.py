"""The README's and the manual's examples, the public names, and the benchmark commands."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprox as jp
from benchmarks.papers.__main__ import EXPERIMENTS
from benchmarks.papers.__main__ import main as papers
from benchmarks.stress import problems, run
from jaxprox import estimators, plot

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
LATER_PAGES = [page.name for page in PAGES if page.name not in ("README.md", "index.md")]
REFERENCE = sorted(ROOT.glob("docs/reference/*.md"))
PARTS = jp.forcing, jp.hessians, jp.losses, jp.operators, jp.penalties, jp.solvers, jp.steps
MODULES = jp, *PARTS, jp.training, estimators, plot


def run_examples(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    with jax.enable_x64(False):
        exec(compile(code, page, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.exhaustive_for(*LATER_PAGES)  # `.ci/run` runs these too.
def test_examples_run_and_their_assertions_hold(page):
    run_examples(page)


@pytest.mark.exhaustive
@pytest.mark.parametrize("page", REFERENCE, ids=lambda page: page.name)
def test_the_reference_has_working_examples(page):
    run_examples(page)


def test_the_reference_has_an_entry_and_an_example_for_each_public_name():
    text = "\n".join(page.read_text() for page in REFERENCE)
    entries = dict(re.findall(r"^::: (\S+)$(.*?)(?=^:::|^#|\Z)", text, re.MULTILINE | re.DOTALL))
    for module in MODULES:
        for name in module.__all__:
            if inspect.ismodule(value := getattr(module, name)):
                continue
            entry = entries[f"{module.__name__}.{name}"]
            # These two are shown in the examples of `Solution` and of the models' page.
            if value not in (jp.Status, jp.losses.LinearModel):
                assert ">>>" in value.__doc__ or "```python" in entry, name


def signature(value):
    if not callable(value) or value in (jp.Status, jp.ConvergenceWarning):
        return ""
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def public_api():
    return [
        f"{module.__name__}.{name}{signature(getattr(module, name))}"
        for module in MODULES
        for name in module.__all__
    ] + [f"jaxprox.Status.{status.name} = {status.value}" for status in jp.Status]


def test_public_names_and_signatures_are_pinned():
    assert public_api() == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_papers_experiments_run_in_quick_mode(name, tmp_path, capsys):
    papers([name, "--quick", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| iterations" in printed and "| over" not in printed and list(tmp_path.glob("*.png"))


@pytest.mark.exhaustive
def test_a_slice_of_the_stress_run():
    program = problems.Program("poisson", "weighted l1", (60, 12), np.float64, ones=True)
    assert run.outcomes(program, range(12))[0] == {("float64", "converged"): 12}
