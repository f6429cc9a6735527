"""The layout of docs/architecture.md: imports point down, form no circle, and keep the solvers apart."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest
from support import ROOT

SOLVERS = ("feasibility", "hull", "lsq", "barrier", "mixture")
LAYERS = [
    ("__main__", "engine"),
    ("cli",),
    ("cluster", "problems"),
    SOLVERS,
    ("evidence",),
    ("constraints",),
    ("linalg",),
    ("run",),
    ("backends",),
    ("data",),
    ("jit",),
    ("errors",),
]
"""A folder may import those below it, and none beside it."""
DEPTH = {folder: depth for depth, layer in enumerate(LAYERS) for folder in layer}
HOMES = {
    "mpi4py": "parsolve.backends.mpi",
    "distributed": "parsolve.backends.dask",
    "numba": "parsolve.jit",
    "llvmlite": "parsolve.jit",
}
"""The only package that may import each of these libraries."""


def imports(source, modules):
    """What `source` imports anywhere, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in inner)


def faults(sources):
    """What is wrong with the imports of `sources`, which maps a module's name to its text."""
    graph = {module: set(imports(source, sources)) - {"parsolve"} for module, source in sources.items()}
    for module, name in ((module, name) for module, names in graph.items() for name in names):
        library, own = name.split(".")[0], module.split(".")[1]
        if not module.startswith(HOMES.get(library, "")):
            yield f"{module} imports {library}"
        if library == "parsolve" and (other := name.split(".")[1]) != own:
            if own in SOLVERS and other in SOLVERS:
                yield f"{module} imports another solver, {name}"
            elif DEPTH[other] <= DEPTH[own]:
                yield f"{module} imports {name}, which is not below it"
            elif own == "evidence" and other in ("constraints", "linalg"):
                yield f"{module} shares {name} with the solvers that it checks"
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield f"a circle: {' <- '.join(error.args[1])}"


def test_the_package_keeps_to_its_layout():
    sources = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text()
        for path in (ROOT / "parsolve").rglob("*.py")
    }
    del sources["parsolve"]  # the front, which imports each public name on first use
    assert list(faults(sources)) == []


@pytest.mark.parametrize(
    ("sources", "fault"),
    [
        ({"data.a": "import parsolve.data.b", "data.b": "def f(): from parsolve.data import a"}, "a circle"),
        ({"run.a": "from parsolve.hull import Hull"}, "not below it"),
        ({"barrier.a": "from parsolve.feasibility.b import c"}, "another solver"),
        ({"evidence.a": "import parsolve.linalg.farkas"}, "the solvers that it checks"),
        ({"run.a": "from mpi4py import MPI"}, "imports mpi4py"),
    ],
)
def test_each_kind_of_fault_is_noticed(sources, fault):
    (found,) = faults({f"parsolve.{name}": source for name, source in sources.items()})
    assert fault in found


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_solvers_have_one_shape(solver):
    files = {path.name for path in (ROOT / "parsolve" / solver).iterdir()}
    assert files >= {"solve.py", "problem.py", "parts.py", "state.py", "results.py"}
