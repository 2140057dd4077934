"""The layering of docs/architecture.md, read from the source. Imports inside functions count too."""

import ast
import graphlib
import os
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "src" / "idfit"
# What each of the stages that stand alone may import, besides itself and the utilities.
STAGES = {
    "expressions": set(),
    "events": {"expressions"},
    "templates": {"expressions"},
    "fitting": {"expressions", "templates"},
    "moments": {"templates"},
}
# Above them, a package may import only those before it.
LAYERS = (
    "errors progress config results checks io exports plots report pipeline scaling api studies starter cli"
)
ORDER = LAYERS.split()


def sources():
    for folder, _, names in os.walk(PACKAGE, followlinks=True):
        for path in (Path(folder, name) for name in names if name.endswith(".py")):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__"), ast.parse(path.read_text("utf-8"))


TREES = dict(sources())


def imports(tree):
    """Each (module, name) of ours that a module imports. The name is None for a whole module."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names if node.module in TREES else ():
                whole = f"{node.module}.{alias.name}"
                yield (whole, None) if whole in TREES else (node.module, alias.name)


# The root only lends its version; the names that it exports are imported on first use.
GRAPH = {name: {module for module, _ in imports(tree)} - {"idfit"} for name, tree in TREES.items()}


def package(module):
    return module.split(".")[1]


def test_no_module_imports_itself_through_others():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(TREES) > 100


@pytest.mark.parametrize("layer", ["utilities", *STAGES, *ORDER])
def test_a_package_imports_only_those_below_it(layer):
    below = {*STAGES, *ORDER[: ORDER.index(layer)]} if layer in ORDER else STAGES.get(layer, ())
    edges = [(name, target) for name in GRAPH.keys() - {"idfit"} for target in GRAPH[name]]
    allowed = {layer, "utilities", *below}
    assert [(a, b) for a, b in edges if package(a) == layer and package(b) not in allowed] == []


def test_every_package_has_a_place_in_the_layering():
    found = {package(name) for name in TREES.keys() - {"idfit"}}
    assert found <= {*STAGES, *ORDER, "utilities", "_lazy", "__main__"}


def test_no_private_name_is_imported():
    found = [(name, module, item) for name, tree in TREES.items() for module, item in imports(tree)]
    assert [each for each in found if each[2] and each[2][0] == "_" and each[2][1] != "_"] == []


def test_a_public_name_belongs_to_one_class():
    classes = (node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in Counter(classes).items() if count > 1 and name[0] != "_"] == []
