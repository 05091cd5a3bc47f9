"""The README's and the manual's examples."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parent.parent

PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]

LATER_PAGES = [page.name for page in PAGES if page.name != "README.md"]

REFERENCE = sorted(ROOT.glob("docs/reference/*.md"))


def run_examples(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    with jax.enable_x64(False):
        exec(compile(code, page, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow_for(*LATER_PAGES)
def test_examples_run_and_their_assertions_hold(page):
    run_examples(page)


@pytest.mark.slow
@pytest.mark.parametrize("page", REFERENCE, ids=lambda page: page.name)
def test_the_reference_has_working_examples(page):
    run_examples(page)
