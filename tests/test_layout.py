"""The source keeps to the layout in `docs/development.md`."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import hkc

ROOT = Path(hkc.__file__).parent
#: Each imports only from itself and those before it.
LAYERS = [
    "_types", "_checks", "_files", "_text", "core.constants", "core.compute", "core.space",
    "core.expression", "core.kernels",
    "core.modalities", "core.clustering", "core.propagation", "core.transfer", "core.batches", "core.comparison",
    "core.margins", "core.malignancy", "core.differential",
    "core.default", "core.paper", "core.methods", "core.estimator", "_data", "_pipeline",
    "metrics", "pp", "tl", "get", "pl", "io", "datasets", "cli", "__main__",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
    if path.stem != "__init__"
}


def imports(module):
    """The dotted name of all that a module imports, anywhere in it."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


def ours(module):
    return [name[4:] for name in imports(module) if within(name, "hkc") and name != "hkc.__version__"]


def layer(name):
    (place,) = (place for place, package in enumerate(LAYERS) if within(name, package))
    return place


def test_imports_go_one_way():
    assert not [(module, name) for module in MODULES for name in ours(module) if layer(name) > layer(module)]


def test_no_modules_import_each_other():
    needs = {module: {other for name in ours(module) for other in MODULES if within(name, other)} for module in MODULES}
    assert len(list(TopologicalSorter(needs).static_order())) == len(MODULES)


def test_array_code_and_the_pipeline_know_nothing_of_anndata_or_plots():
    inner = [module for module in MODULES if within(module, "core") or within(module, "_pipeline")]
    used = {name.split(".")[0] for module in inner for name in imports(module)}
    assert not used & {"anndata", "scanpy", "squidpy", "spatialdata", "matplotlib"}


def test_public_functions_reach_into_an_anndata_only_through_the_data_layer():
    public = [module for module in MODULES if module.split(".")[0] in ("pp", "tl", "pl", "get")]
    slots = {"X", "obs", "var", "obsm", "obsp", "uns", "layers", "raw"}
    for module in public:
        nodes = ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8")))
        assert not slots & {node.attr for node in nodes if isinstance(node, ast.Attribute)}, module
