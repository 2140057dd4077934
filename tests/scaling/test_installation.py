"""What the package declares is what it uses."""

import ast
import os
import re
import sys
import tomllib
from pathlib import Path

import idfit

PACKAGE = Path(idfit.__file__).parent
SOURCES = {
    Path(folder, name): Path(folder, name).read_text("utf-8")
    for folder, _, names in os.walk(PACKAGE, followlinks=True)
    for name in names
    if name.endswith(".py")
}
IMPORTED_AS = {
    "pyyaml": "yaml",
    "boost-histogram": "boost_histogram",
    "dask": "distributed",
    "xrootd": "XRootD",
}


def test_the_dependencies_are_the_libraries_that_are_imported():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    requirements = [
        *project["dependencies"],
        *(x for extra in ("dask", "frames", "xrootd") for x in project["optional-dependencies"][extra]),
    ]
    assert all(">=" in requirement for requirement in requirements)
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    declared.remove("fsspec-xrootd")  # fsspec imports it.
    imported = set()
    for node in (node for text in SOURCES.values() for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.partition(".")[0])
    assert imported - {"idfit", *sys.stdlib_module_names} == {IMPORTED_AS.get(n, n) for n in declared}


def test_no_kernel_uses_the_cache_of_numba():
    """That one stops a run that has nowhere to write; `idfit.utilities.kernel` does not."""
    assert not [path.name for path, text in SOURCES.items() if re.search(r"jit\([^)]*cache=True", text)]
