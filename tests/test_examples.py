"""Every example script runs, and so does every example in a docstring."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmttkrp as jm

ROOT = Path(__file__).parent.parent


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_script(script, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(jm.__file__).parent.parent)}
    for name in ("JAX_NUMPY_DTYPE_PROMOTION", "JAX_DISABLE_MOST_OPTIMIZATIONS"):
        del environment[name]  # as users run them; optax itself promotes implicitly
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.strip()
    assert not re.search(r"\b(nan|inf)\b", done.stdout, re.IGNORECASE)


def test_docstrings():
    names = [info.name for info in pkgutil.walk_packages(jm.__path__, "jaxmttkrp.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
