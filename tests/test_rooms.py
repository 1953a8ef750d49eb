"""What `lint-imports` cannot tell: whether an import happens at module level."""

import subprocess
import sys
from pathlib import Path

CODE = """
import importlib, pkgutil, sys
for room in ("_tensor", "_io", "_formats", "_methods"):
    package = importlib.import_module(f"jaxmttkrp.{room}")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
        assert "jax" not in sys.modules, f"{module.name} imports JAX"
"""


def test_tensors_files_formats_and_methods_import_no_jax():
    root = Path(__file__).parent.parent
    done = subprocess.run([sys.executable, "-c", CODE], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
