"""Imports point down the layers that docs/code-map.md draws."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"core"}, {"parallel"}, {"engines"}, {"models", "selection"}, {"simulation"},
    {"likelihood", "nulling"}, {"results"}, {"fitting"}, {"io"}, {"plots"}, {"report"},
    {"workflow"}, {"raw", "sweep", "survey"}, {"cli"},
]  # fmt: skip
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
# A result and a selection offer `save` and `figures`, which import the edge when they are called.
CONVENIENCES = {"results/result.py", "selection/function.py"}


def imports(path):
    """The modules that a file imports, each with whether it does so inside a function."""
    tree = ast.parse(path.read_text())
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    deferred = {id(node) for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name, id(node) in deferred) for alias in node.names)


def test_imports_point_down():
    upward = []
    for path in (ROOT / "lunfit_hpc").rglob("*.py"):
        place = path.relative_to(ROOT / "lunfit_hpc")
        if place.as_posix() in ("__init__.py", "__main__.py"):
            continue
        own = RANK[place.parts[0].removesuffix(".py")]
        for name, deferred in imports(path):
            package, layer, *_ = [*name.split("."), ""]
            excused = deferred and place.as_posix() in CONVENIENCES
            if package == "lunfit_hpc" and RANK.get(layer, 0) > own and not excused:
                upward.append(f"{place} imports {name}")
    assert not upward


def test_the_kernels_stand_alone():
    found = {
        name.split(".")[0] for path in (ROOT / "kernels").rglob("*.py") for name, _ in imports(path)
    }
    assert found - sys.stdlib_module_names == {"llvmlite", "lunfit_kernels", "numba", "numpy"}


@pytest.mark.parametrize(
    ("program", "barred"),
    [
        ("import lunfit_hpc", "numpy numba"),
        (
            "from lunfit_hpc.cli import lunfit; lunfit(['--help'], standalone_mode=False)",
            "numpy numba",
        ),
        ("from lunfit_hpc import Likelihood, Selection, fit", "h5py astropy"),
    ],
)
def test_nothing_heavy_is_loaded_early(program, barred):
    program += "; import sys; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    loaded = set(done.stdout.splitlines()[-1].split())
    assert not loaded & {"mpi4py", "matplotlib", "dynesty", "sigpyproc", *barred.split()}
