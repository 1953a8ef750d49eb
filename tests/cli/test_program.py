"""What all commands share: a quick start, one line for an error or Ctrl-C, threads, the cache."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from jax.experimental import pallas as pl

import jaxmttkrp as jm
from jaxmttkrp._cli import _COMMANDS, check, main

ROOT = Path(jm.__file__).parent.parent
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def python(code, folder, **environment):
    """The status, stdout and stderr of `code` in a new interpreter."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
    # A shell that starts the tests in the background makes its children ignore Ctrl-C.
    code = f"import os, signal, sys; signal.signal(2, signal.default_int_handler)\n{code}"
    options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", code], timeout=300, **options)
    return done.returncode, done.stdout, done.stderr


def as_check(body):
    """Code that runs the program, with `body` in place of the command `check`."""
    return f"""
from jaxmttkrp._cli import check, program, runtime
def run(args):
    vars(args).update(threads=None, float64=False)
{body}
check.run, sys.argv[1:] = run, ["check", "x"]
program()
"""


def test_help_version_and_usage_errors_import_nothing_slow(tmp_path):
    lines = {"--help": 0, "--version": 0, "": 2, "nonsense": 2, "cpd x.tns -r 0": 2}
    lines |= {f"{command} --help": 0 for command in _COMMANDS}
    lines |= {f"{command} --nonsense": 2 for command in _COMMANDS}
    code = f"""
from jaxmttkrp._cli import main
assert {{line: main(line.split()) for line in {list(lines)}}} == {lines}
slow = {{"jax", "jaxlib", "llvmlite", "matplotlib", "pandas", "pyarrow", "scipy"}}
assert not slow & set(sys.modules), slow & set(sys.modules)
"""
    status, _, errors = python(code, tmp_path)
    assert status == 0, errors.splitlines()[-1]


def allocate_too_much(args):
    jnp.zeros(2**50, jnp.uint8).block_until_ready()


def call_a_missing_kernel(args):
    jax.ffi.ffi_call("absent", jax.ShapeDtypeStruct((), jnp.float32))()


def lower_what_a_gpu_kernel_lacks(args):
    from jax.experimental.pallas import triton

    def kernel(x, out):
        out[...] = jnp.sort(x[...])

    x = jax.ShapeDtypeStruct((8,), jnp.float32)
    call = pl.pallas_call(kernel, x, compiler_params=triton.CompilerParams())
    jax.jit(call).trace(x).lower(lowering_platforms=("cuda",))


def quote_a_whole_program(args):
    raise jax.errors.JaxRuntimeError("INTERNAL: no\n" + "a line of the program\n" * 1000)


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (allocate_too_much, "memory"),
        (call_a_missing_kernel, "absent"),
        (lower_what_a_gpu_kernel_lacks, "JAX failed"),
        (quote_a_whole_program, "INTERNAL: no"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Triton:DeprecationWarning")
def test_an_error_of_jax_is_one_short_line(monkeypatch, capsys, run, cause):
    monkeypatch.setattr(check, "run", run)
    assert main(["check", "x"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("jaxmttkrp: error: ")
    assert cause in line
    assert len(line) < 1000


def test_a_bug_of_ours_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(check, "run", lambda args: {}["key"])
    with pytest.raises(KeyError):
        main(["check", "x"])


def test_an_absent_platform_is_one_line_and_no_thread_holds_up_the_exit(tmp_path):
    body = """
    import jax, threading
    threading.Thread(target=threading.Event().wait).start()
    jax.devices()"""
    status, _, errors = python(as_check(body), tmp_path, JAX_PLATFORMS="rocm")
    assert (status, errors.count("\n")) == (1, 1)
    assert "rocm" in errors


@posix_only
@pytest.mark.parametrize("reaction", ["raise", "pass", "raise ImportError('failed')"])
def test_ctrl_c_ends_the_run_whatever_an_import_makes_of_it(tmp_path, reaction):
    module = f"import signal\ntry: signal.raise_signal(2)\nexcept BaseException: {reaction}"
    (tmp_path / "slow.py").write_text(module)
    assert python(as_check("    import slow"), tmp_path) == (130, "", "jaxmttkrp: interrupted\n")


def test_warnings_and_errors_take_one_line_each(monkeypatch, capsys):
    def run(args):
        warnings.warn("odd", stacklevel=1)
        raise ValueError("bad")

    monkeypatch.setattr(check, "run", run)
    assert main(["check", "x"]) == 1
    assert capsys.readouterr().err == "jaxmttkrp: warning: odd\njaxmttkrp: error: bad\n"


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")
@pytest.mark.parametrize(
    ("platforms", "installed", "pinned"),
    [("", True, False), ("cuda", True, False), ("cpu", True, True), ("", False, True)],
)
def test_threads_are_not_pinned_where_a_gpu_may_be_used(tmp_path, platforms, installed, pinned):
    # A package of that name hides any real plugins.
    (tmp_path / "jax_plugins" / "xla_cuda12").mkdir(parents=True)
    (tmp_path / "jax_plugins" / "__init__.py").touch()
    if installed:
        (tmp_path / "jax_plugins" / "xla_cuda12" / "__init__.py").touch()
    body = """
    args.threads = 1
    runtime.limit_threads(args)
    print(len(os.sched_getaffinity(0)), os.environ["PJRT_NPROC"])"""
    cores = 1 if pinned else len(os.sched_getaffinity(0))
    assert python(as_check(body), tmp_path, JAX_PLATFORMS=platforms) == (0, f"{cores} 1\n", "")


def test_a_cut_off_cache_entry_is_replaced_without_a_word(tmp_path):
    body = """
    with runtime.configured(args):
        import jax, numpy
        print([int(jax.jit(lambda x: x.sum())(numpy.ones(n))) for n in (2, 3)])"""

    def run():
        assert python(as_check(body), tmp_path, XDG_CACHE_HOME=str(tmp_path)) == (0, "[2, 3]\n", "")

    run()
    cut, sound = (tmp_path / "jaxmttkrp").glob("*-cache")
    size, written = cut.stat().st_size, sound.stat().st_mtime_ns
    os.truncate(cut, size // 2)
    run()
    assert cut.stat().st_size > 0.9 * size
    if sound.read_bytes().startswith(b"x"):  # zlib's header
        assert sound.stat().st_mtime_ns == written


def test_pandas_is_imported_only_for_a_column_of_its_periods(tmp_path):
    import pandas as pd

    frame = pd.DataFrame({"a": ["x", "y"], "b": ["u", "v"], "value": [1.0, 2.0]})
    frame.to_csv(tmp_path / "plain.csv", index=False)
    frame.assign(b=pd.period_range("2020-01", periods=2, freq="M")).to_parquet(
        tmp_path / "periods.parquet"
    )
    for name, imported in (("plain.csv", False), ("periods.parquet", True)):
        arguments = ["convert", str(tmp_path / name), str(tmp_path / f"{name}.npz")]
        script = "import sys, jaxmttkrp._cli as cli\ntry: cli.program()\n"
        script += "finally: print('pandas' in sys.modules)"
        command = [sys.executable, "-c", script, *arguments, "--modes", "a,b", "--value", "value"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert done.stdout.split()[-1] == str(imported)
