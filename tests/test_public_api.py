"""The public names and signatures, and their entries in the reference."""

import inspect
import re
from pathlib import Path

import jaxprox as jp
from jaxprox import estimators, plot

ROOT = Path(__file__).parent.parent

REFERENCE = sorted(ROOT.glob("docs/reference/*.md"))

PARTS = jp.forcing, jp.hessians, jp.losses, jp.operators, jp.penalties, jp.solvers, jp.steps

MODULES = jp, *PARTS, jp.training, estimators, plot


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
