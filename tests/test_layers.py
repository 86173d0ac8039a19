"""The package's structure, as docs/method.md describes it."""

import ast
import graphlib
from pathlib import Path

import pytest

import dipy_kronsc

SOURCE = Path(dipy_kronsc.__file__).parent
# Lowest first. Folders of one row do not import each other.
LAYERS = [
    ["_utils", "data"],
    ["core"],
    ["spatial", "angular"],
    ["solvers"],
    ["denoise"],
    ["reconst"],
    ["odf", "tensor", "tracking"],
    ["io"],
    ["preprocessing"],
    ["align"],
    ["fit"],
    ["model"],
    ["__init__"],
    ["atlas", "plot", "phantom"],
    ["workflows", "demo", "warm_up"],
]
SAVING_A_SCAN = "core.scan", "io.saved_scan"  # imported when `Scan.save` is called
HEIGHT = {folder: height for height, folders in enumerate(LAYERS) for folder in folders}
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(
        path.read_text("utf-8")
    )
    for path in SOURCE.rglob("*.py")
}


def imports(tree):
    """Yield every imported name in full, also from functions and `if` blocks."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def our_modules(tree):
    for name in imports(tree):
        package, *parts = name.split(".")
        if package == "dipy_kronsc":
            candidates = (
                ".".join([*parts[:length], *ending])
                for length in range(len(parts), -1, -1)
                for ending in ([], ["__init__"])
            )
            yield next(module for module in candidates if module in MODULES)


def folder(module):
    return module.split(".")[0]


def test_imports_point_downwards():
    upwards = [
        (module, other)
        for module, tree in MODULES.items()
        for other in our_modules(tree)
        if folder(other) != folder(module)
        and HEIGHT[folder(other)] >= HEIGHT[folder(module)]
    ]
    assert upwards == [SAVING_A_SCAN]


def test_the_folders_inside_a_folder_form_no_circle():
    graph = {}
    for module, tree in MODULES.items():
        parts = {".".join(other.split(".")[:2]) for other in our_modules(tree)}
        own = ".".join(module.split(".")[:2])
        graph.setdefault(own, set()).update(parts - {own})
    graph[SAVING_A_SCAN[0]].remove(SAVING_A_SCAN[1])
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("reconst.coder") < order.index("reconst.two_pass")


def test_no_import_forms_a_circle():
    graph = {module: set(our_modules(tree)) for module, tree in MODULES.items()}
    graph[SAVING_A_SCAN[0]].remove(SAVING_A_SCAN[1])
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("fit") < order.index("model")


@pytest.mark.parametrize(
    ("folders", "libraries"),
    [
        (["_utils", "spatial", "solvers"], ["dipy"]),
        (set(HEIGHT) - {"core", "io", "tracking", "workflows"}, ["nibabel", "h5py"]),
        (set(HEIGHT) - {"_utils"}, ["numba", "llvmlite"]),
        (set(HEIGHT) - {"plot", "demo", "workflows"}, ["matplotlib", "distributed"]),
    ],
)
def test_libraries_stay_in_their_folders(folders, libraries):
    used = {
        folder(name)
        for module, tree in MODULES.items()
        for name in imports(tree)
        if folder(module) in folders
    }
    assert "numpy" in used and not used & set(libraries)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@pytest.mark.parametrize("module", MODULES)
def test_a_module_uses_only_its_own_underscore_members(module):
    nodes = list(ast.walk(MODULES[module]))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    foreign = {
        node.attr
        for node in attributes
        if ast.unparse(node.value) not in ("self", "cls", "super()")
    }
    foreign |= {
        alias.name
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    assert not set(filter(is_private, foreign - own))


def test_no_two_classes_share_a_name():
    names = [
        node.name
        for tree in MODULES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    ]
    assert len(names) == len(set(names)) > 50
