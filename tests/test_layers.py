import ast
from importlib.util import resolve_name
from pathlib import Path

import sklearn_wlra

PACKAGE = Path(sklearn_wlra.__file__).parent
LAYERS = [
    "_kernels",
    "_execution",
    "_blocks",
    "_objective",
    "_data",
    "_model",
    "_fitting",
    "_methods",
    "_estimators",
    "_plot",
]


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        folders = path.relative_to(PACKAGE.parent).parts[:-1]
        if len(folders) == 1 and path.stem in ("__init__", "plot"):
            continue
        above = LAYERS[LAYERS.index(folders[1]) + 1 :] if len(folders) > 1 else LAYERS
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or "")
                target = resolve_name(name, ".".join(folders)).split(".")
                upward += [(path.name, name)] * bool(set(target[1:2]) & set(above))
    assert upward == []
