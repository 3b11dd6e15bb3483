import ast
from pathlib import Path

import vmlmm

# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    "_arrays _atomic _errors _extras _version _wording",
    "_archive _checks _kernels",
    "_data _threads",
    "_config _layout _matrix_design _priors",
    "_gating _inference",
    "_search",
    "_estimator _patterns _prediction _progress _settings _solution _storage",
    "_fitting",
    "_bootstrap _model simulate",
    "_io design",
    "_tables",
    "_outputs _report _results _time_axis plot",
    "_anndata _workflow distributed",
    "__init__ __main__ _arguments _cli",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("vmlmm"):
            yield from node.module.split(".")[1:2] or (alias.name for alias in node.names)


def test_imports_point_down_only():
    root = Path(vmlmm.__file__).parent
    upward = [
        (str(path.relative_to(root)), name)
        for path in root.rglob("*.py")
        for name in imported(path)
        if LEVEL[name] > LEVEL[path.relative_to(root).parts[0].removesuffix(".py")]
    ]
    assert upward == []
