"""The package installs and works on its own, and its imports run one way."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__init__", "__main__"}, {"switch"}, {"method", "analysis"}, {"starts"},
    {"interface"}, {"solve"},
    {"methods", "verdict"}, {"model", "nonsmooth"}, {"state"}, {"problem", "structure"},
    {"kkt"}, {"derivatives"}, {"linalg"},
    {"interception", "log", "options", "patience", "status"}, {"caller", "tolerances"}, {"arrays"},
]  # fmt: skip
CHECK = """
import pathlib, scipy.optimize, scipy_ipm
home = pathlib.Path(scipy_ipm.__file__).parent
assert home.parent == pathlib.Path.cwd() and (home / "py.typed").exists()
assert scipy.optimize.minimize(scipy.optimize.rosen, [0, 0], method=scipy_ipm.ripopt).success
"""


def test_imports_run_down_the_layers_and_use_only_public_scipy():
    depth = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "scipy_ipm").rglob("*.py"):
        parts = path.relative_to(ROOT / "scipy_ipm").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                assert depth[node.module.split(".")[0]] > depth[parts[0]], (path, node.module)
            elif isinstance(node, ast.ImportFrom | ast.Import):
                assert "._" not in ast.unparse(node), path


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_works_when_installed_outside_the_checkout(source, tmp_path):
    def run(*command, cwd=tmp_path):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        subprocess.run([str(part) for part in command], cwd=cwd, env=environment, check=True)

    copy, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "scipy_ipm", copy / "scipy_ipm", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", copy)
        (requirement,) = tmp_path.glob("scipy_ipm-*-py3-none-any.whl")
    else:
        run("git", "init", "--quiet", cwd=copy)
        run("git", "add", ".", cwd=copy)
        run(
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.com",
            "commit",
            "-qm",
            "Add",
            cwd=copy,
        )
        requirement = f"git+{copy.as_uri()}"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        target,
        requirement,
    )
    run(sys.executable, "-c", CHECK, cwd=target)
