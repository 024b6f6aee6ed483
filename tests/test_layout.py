"""What import-linter cannot check about the package's layout."""

import ast
from collections import Counter

from tests.support import ROOT

SOURCES = [path.read_text("utf-8") for path in (ROOT / "bfemjax").rglob("*.py")]


def test_no_two_classes_share_a_name():
    nodes = (node for source in SOURCES for node in ast.walk(ast.parse(source)))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert len(counts) > 100
    assert [name for name, count in counts.items() if count > 1] == []
