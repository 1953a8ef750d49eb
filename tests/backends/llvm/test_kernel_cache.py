"""Kernels on disk: a second process writes no IR, and no kernel is taken for another."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmttkrp as jm
from jaxmttkrp._backends.llvm.descriptions import NoDescriptionError, described
from jaxmttkrp._plumbing.formula import Formula
from tests.backends.llvm.test_runtime import in_new_process

SCRIPT = """
import sys
sys.path.insert(0, {package!r})
import numpy as np, jaxmttkrp as jm
from jaxmttkrp._backends.llvm import targets
modules, init = [], targets.Module.__init__
targets.Module.__init__ = lambda *args: modules.append(init(*args))
print(jm.mttkrp([[1, 0], [2, 3]], [None, np.ones((2, 1))], 0).ravel().tolist(), len(modules))
"""


def test_a_second_process_writes_no_ir_unless_an_entry_is_cut_or_the_source_changed(tmp_path):
    shutil.copytree(Path(jm.__file__).parent, tmp_path / "jaxmttkrp")

    def modules_written():
        script = SCRIPT.format(package=str(tmp_path))
        out = in_new_process(script, XDG_CACHE_HOME=str(tmp_path / "cache")).stdout
        assert out.startswith("[1.0, 5.0] ")
        return int(out.split()[-1])

    first = modules_written()
    assert modules_written() == 0 < first
    for entry in (tmp_path / "cache/jaxmttkrp/kernels").iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert modules_written() == first
    with open(tmp_path / "jaxmttkrp/_dense/algebra.py", "a") as source:
        source.write("# changed\n")
    assert modules_written() == first


def test_formulas_that_differ_in_any_way_have_other_descriptions():
    functions = [
        *(lambda x, m, c=c: jnp.maximum(x, c) for c in (0.0, -0.0, 1.0, 1 + 1e-7)),
        *(lambda x, m, y=y: x**y for y in (2, 3)),
        lambda x, m: x - m,
        lambda x, m: m - x,
        lambda x, m: x + m,
        lambda x, m: jnp.where(x > m, jnp.exp(x), (x < 0).astype(x.dtype)),
    ]
    trees = [jax.tree.structure(Formula.of(f, np.dtype("float32"))) for f in functions * 2]
    assert len(set(map(described, trees))) == len(functions)


@pytest.mark.parametrize("item", [lambda: None, object(), np.ones(2), in_new_process])
def test_what_the_source_does_not_define_has_no_description(item):
    with pytest.raises(NoDescriptionError):
        described((1, [item]))
