"""The `jaxmttkrp` command: its subcommands, and how errors and warnings reach the terminal."""

import argparse
import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

# Each is a module here with `add_arguments(parser)` and `run(args)`, and its docstring is its help.
_COMMANDS = ("cpd", "ranks", "check", "convert", "doctor", "stats", "bench")

_PROGRAM = "jaxmttkrp"
# 128 plus the signal's number, as a shell reports them.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def program() -> NoReturn:
    """Run the command line as the whole process."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label that the terminal's encoding lacks must not fail a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    status = main()
    if status == _INTERRUPTED:
        # XLA may still be compiling, and crashes if the interpreter is torn down under it.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # spares the exit a search through all of JAX's objects
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            status = _run(argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print(f"{_PROGRAM}: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more on exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        _report("error", _cause(error))
        return 1
    return status


def _run(argv: Sequence[str] | None) -> int:
    parser = _Parser(prog=_PROGRAM, description="Sparse MTTKRP and CP decomposition for JAX.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if "run" not in args:
        parser.print_help(sys.stderr)
        return 2
    return args.run(args) or 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _report("error", f"{message} (see `{self.prog} --help`)")
        self.exit(2)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        # Imported here because no other run should wait for it.
        from importlib.metadata import PackageNotFoundError, version

        try:
            print(_PROGRAM, version(_PROGRAM))
        except PackageNotFoundError:
            print(_PROGRAM, "(a source tree that is not installed)")
        parser.exit()


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


def _report(level: str, message: object) -> None:
    print(f"{_PROGRAM}: {level}:", *str(message).splitlines(), file=sys.stderr)
