"""The rules of docs/contributing.md that the layers of lint-imports cannot check."""

import ast
import re

from benchmarks.shared import ROOT

SOURCES = {
    path.relative_to(ROOT / "hdscore").as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in (ROOT / "hdscore").rglob("*.py")
}


def found(wanted, folder=""):
    """The places of the nodes for which ``wanted`` holds."""
    trees = {name: tree for name, tree in SOURCES.items() if name.startswith(folder)}
    assert trees
    return [
        f"{name}:{node.lineno}"
        for name, tree in trees.items()
        for node in ast.walk(tree)
        if wanted(node)
    ]


def name_of(node):
    names = (getattr(node, field, None) for field in ("id", "attr", "arg", "name"))
    return next((name for name in names if isinstance(name, str)), "")


def test_reports_read_no_option():
    assert not found(lambda node: name_of(node) in ("settings", "options"), "report/")


def test_nothing_is_called_own():
    assert not found(lambda node: re.search(r"(^|_)own(_|$)", name_of(node)))


def test_no_text_or_list_is_multiplied_by_a_truth_value():
    def is_truth(node):
        negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        called = isinstance(node, ast.Call) and name_of(node.func) == "bool"
        return negated or called or isinstance(node, ast.Compare | ast.BoolOp)

    def multiplies(node):
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
            return False
        text = isinstance(node.left, ast.Constant) and isinstance(node.left.value, str)
        return (text or isinstance(node.left, ast.JoinedStr | ast.List)) and is_truth(node.right)

    assert not found(multiplies)


def test_only_the_map_knows_the_pieces_of_rows():
    places = found(
        lambda node: isinstance(node, ast.Attribute) and node.attr in ("owners", "heads")
    )
    assert {place.split(":")[0] for place in places if not place.startswith("design/")} == {
        "analysis/variables.py"
    }


def test_every_constant_is_read():
    defined = {
        node.targets[0].id for node in SOURCES["constants.py"].body if isinstance(node, ast.Assign)
    }
    read = {
        name_of(node)
        for name, tree in SOURCES.items()
        if name != "constants.py"
        for node in ast.walk(tree)
    }
    assert defined <= read
