"""The rules of the source's layout that import-linter cannot state."""

import ast
from collections import Counter

from tests.helpers import ROOT

SOURCE = {
    file.relative_to(ROOT).as_posix(): ast.parse(file.read_text())
    for package in ("tbsearch", "trainables")
    for file in (ROOT / package).rglob("*.py")
}


def nodes(*kinds):
    return [
        (file, node)
        for file, tree in SOURCE.items()
        for node in ast.walk(tree)
        if isinstance(node, kinds)
    ]


def ray_imports():
    """Each file, with the dotted name of something that it imports from Ray."""
    return [
        (file, name)
        for file, node in nodes(ast.Import, ast.ImportFrom)
        for alias in node.names
        if (name := f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".")).split(".")[0]
        == "ray"
    ]


def test_outside_execution_only_tunes_algorithms_are_imported():
    """`search/execution/test_tune.py` checks that a search uses them."""
    outside = {name.rpartition(".")[0] for file, name in ray_imports() if "/execution/" not in file}
    assert outside == {"ray.tune.schedulers", "ray.tune.experiment", "ray.tune.search.optuna"}


def test_one_module_touches_rays_internals():
    files = {file for file, name in ray_imports() if "._" in name or ".execution" in name}
    assert files == {"tbsearch/search/execution/ray_workarounds.py"}


def test_a_task_is_named_only_where_it_is_defined_or_chosen():
    files = {
        file for file, node in nodes(ast.Constant) if node.value in ("detection", "classification")
    }
    assert files == {
        "tbsearch/tasks/classification/task.py",
        "tbsearch/tasks/detection/task.py",
        "tbsearch/tasks/registry.py",
        "trainables/learners/factory.py",
        "trainables/networks/detector.py",
        "trainables/recipe.py",
    }


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_statement_assigns_one_thing():
    """`a, b = x, y` is allowed only where the values are each other's, as in a swap."""
    packed = []
    for file, node in nodes(ast.Assign):
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
            assigned = {ast.unparse(target) for target in node.targets[0].elts}
            if assigned.isdisjoint(ast.unparse(value) for value in node.value.elts):
                packed.append(f"{file}:{node.lineno}")
    assert packed == []
