"""The `jaxmttkrp` command: its subcommands, and how errors and warnings reach the terminal."""

import argparse
import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import threading
import traceback
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jaxmttkrp import __version__
from jaxmttkrp._cli import interrupts
from jaxmttkrp._util.libraries import hide_until_required

# Each is a module here with `add_arguments(parser)` and `run(args)`, and its docstring is its help.
# `--help` imports them all, so they leave JAX, SciPy and Arrow to be imported by `run`.
_COMMANDS = (
    *("cpd", "tucker", "ranks", "predict", "top", "similar", "fold-in", "factors"),
    *("check", "convert", "doctor", "stats", "bench"),
)

# Abbreviations that a release took, and that a later flag has made ambiguous.
_ITERS = {"--it": "--iters", "--ite": "--iters"}
_ABBREVIATIONS = {
    "cpd": _ITERS,
    "ranks": _ITERS | {"--v": "--value"},
    "top": {"--e": "--encoding"},
    "bench": {"--ba": "--backend"},
}

_PROGRAM = "jaxmttkrp"
# 128 plus the signal's number, as a shell reports it.
_BROKEN_PIPE = 141
# Bad input, or a limit of the machine. Any other error of ours is a bug, and keeps its traceback.
_EXPECTED = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)
# A compiler's error may go on to quote the whole program.
_LONGEST_JAX_ERROR = 600


def program() -> NoReturn:
    """Run the command line as the whole process."""
    interrupts.guard_imports()
    gc.set_threshold(1_000_000)  # importing and tracing make many objects, and little garbage
    # Threads that read or compile need the GIL often and briefly, while this one imports or traces.
    sys.setswitchinterval(2e-4)
    hide_until_required("pandas")  # Arrow would spend 0.2 s importing it, for any table
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal's encoding lacks must not fail a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    succeeded = threading.Event()
    # Exit handlers run in reverse, so those of the libraries that a command imports come first.
    atexit.register(lambda: succeeded.is_set() and _exit_at_once(0))
    status = main()
    if status:
        # Other threads may still be compiling or reading, and would hold up or crash the exit.
        _exit_at_once(status)
    succeeded.set()
    sys.exit(status)


def _exit_at_once(status: int) -> NoReturn:
    """End the process without freeing its modules, which for JAX's takes most of 0.1 s."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return interrupts.report()
    except BrokenPipeError:
        # Python flushes once more on exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if not isinstance(error, _EXPECTED) and not _is_from_jax(error):
            raise
        _report("error", _cause(error))
        return 1
    return status


def _run(argv: Sequence[str] | None) -> int:
    parser = _Parser(prog=_PROGRAM, description="Sparse MTTKRP and CP decomposition for JAX.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    try:
        args = parser.parse_args(_unabbreviated(sys.argv[1:] if argv is None else argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    if "run" not in args:
        parser.print_help(sys.stderr)
        return 2
    return args.run(args) or 0


def _unabbreviated(words: Sequence[str]) -> list[str]:
    flags = _ABBREVIATIONS.get(words[0], {}) if words else {}
    parts = (word.partition("=") for word in words)
    return [flags.get(flag, flag) + equals + value for flag, equals, value in parts]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _report("error", f"{message} (see `{self.prog} --help`)")
        self.exit(2)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        # Imported here because no other run should wait for it.
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(_PROGRAM, version(_PROGRAM))
        except PackageNotFoundError:
            print(_PROGRAM, __version__, "(not installed)")
        parser.exit()


def _is_from_jax(error: Exception) -> bool:
    """Whether JAX defines this error, or raised it."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    modules = (type(error).__module__, frame.f_globals.get("__name__", ""))
    return any(module.partition(".")[0] in ("jax", "jaxlib") for module in modules)


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    text = str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))
    if not _is_from_jax(error):
        return text
    platforms = os.environ.get("JAX_PLATFORMS")
    who = f"JAX, with JAX_PLATFORMS={platforms}," if platforms and not str(error) else "JAX"
    return f"{who} failed: {text[:_LONGEST_JAX_ERROR]}{'...' * (len(text) > _LONGEST_JAX_ERROR)}"


def _report(level: str, message: object) -> None:
    print(f"{_PROGRAM}: {level}:", *str(message).splitlines(), file=sys.stderr)
