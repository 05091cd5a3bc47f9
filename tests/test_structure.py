"""The rules that the manual gives contributors for the code and the tests."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "jaxprox"
SOURCES = sorted(PACKAGE.rglob("*.py"))


def layers():
    """The number of each part's row in the table of layers."""
    table = (ROOT / "docs" / "architecture.md").read_text().partition("## Layers")[2]
    cells = re.findall(r"^\| (`.*?) \|", table.partition("\n## ")[0], re.MULTILINE)
    names = (re.findall(r"`(\w+)(?:/|\.py)`", cell) for cell in cells)
    return {name: row for row, each in enumerate(names) for name in each}


def imported(source):
    """The parts of the package that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(source.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = ((prefix + alias.name).split(".") for alias in node.names)
            yield from ([*path, "__init__"][1] for path in paths if path[0] == "jaxprox")


def test_a_layer_imports_nothing_from_a_later_one():
    row = layers()
    parts = {source: source.relative_to(PACKAGE).parts[0].removesuffix(".py") for source in SOURCES}
    assert set(parts.values()) == set(row)
    pairs = [(source, other) for source in SOURCES for other in imported(source)]
    assert len(pairs) > 500
    assert not [(source, other) for source, other in pairs if row[other] > row[parts[source]]]


def files_with(pattern):
    return [source.name for source in SOURCES if re.search(pattern, source.read_text())]


def test_one_file_chooses_by_platform():
    assert files_with(r"platform_dependent|[=!]= \"(cpu|gpu|cuda|tpu)\"") == ["platform.py"]


def test_the_files_that_the_architecture_names_exist():
    text = (ROOT / "docs" / "architecture.md").read_text()
    names = re.findall(r"`([\w/]+\.py)`", text)
    assert len(names) > 30
    assert not [name for name in names if not (PACKAGE / name).exists() | (ROOT / name).exists()]


def test_ci_runs_a_case_of_every_test_function(functions_in_ci):
    assert functions_in_ci and not [name for name, runs in functions_in_ci.items() if not runs]
