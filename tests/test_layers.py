"""Imports point down the layers that docs/reference/code-map.md draws."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lunfit_hpc as lf
from lunfit_hpc.fitting.settings import FitSettings

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "lunfit_hpc"
TABLE = (
    (ROOT / "docs/reference/code-map.md")
    .read_text()
    .partition("## Layers")[2]
    .partition("\n## ")[0]
)
ROWS = re.findall(r"^\| (`\w+/`[^|]*) \|", TABLE, flags=re.MULTILINE)
DEPTH = {name: depth for depth, row in enumerate(ROWS) for name in re.findall(r"\w+", row)}
# A result and a selection offer `save` and `figures`, which import these when they are called.
CONVENIENCES = (
    {"results.result", "nulling.result", "selection.presented"},
    {"io", "plots", "report"},
)


def imports(path):
    """The names that a file imports, each with whether it does so only for its annotations."""
    tree = ast.parse(path.read_text())
    blocks = [n for n in tree.body if isinstance(n, ast.If) and "TYPE_CHECKING" in ast.dump(n.test)]
    for_types = {id(node) for block in blocks for node in ast.walk(block)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name, id(node) in for_types) for alias in node.names)


def own_imports():
    """(importer, imported, only for annotations), for the modules within the package's folders."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.glob("*/**/*.py")
    }
    for module, path in paths.items():
        for name, for_types in imports(path):
            name = name.removeprefix("lunfit_hpc.") if name.startswith("lunfit_hpc.") else ""
            imported = name if name in paths else name.rpartition(".")[0]
            if name and name != "__version__" and not imported:
                assert module.startswith("cli"), f"{module} imports {name} from the top"
            convenience = module in CONVENIENCES[0] and imported.split(".")[0] in CONVENIENCES[1]
            if imported and not convenience:
                yield module, imported, for_types


def test_the_map_lists_every_folder_and_nothing_lies_loose():
    found = {path.name for path in PACKAGE.iterdir()} - {"__pycache__", "py.typed"}
    assert found == {*DEPTH, "__init__.py", "__main__.py"}


def test_imports_point_down():
    folders = {(a.split(".")[0], b.split(".")[0]) for a, b, _ in own_imports()}
    assert not [(a, b) for a, b in folders if a != b and DEPTH[b] <= DEPTH[a]]


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter()
    for module, imported, for_types in own_imports():
        if not for_types:
            order.add(module, imported)
    assert "likelihood.likelihood" in list(order.static_order())  # which raises for a cycle


def test_an_argument_of_fit_has_its_settings_default():
    arguments = inspect.signature(lf.fit).parameters
    defaults = {name: value for name, value in vars(FitSettings()).items() if name in arguments}
    assert len(defaults) > 10
    assert defaults == {name: arguments[name].default for name in defaults}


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
