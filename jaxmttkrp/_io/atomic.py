"""Writing files so that a failure or a kill leaves the earlier ones whole."""

import errno
import os
import secrets
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import BinaryIO

StrPath = str | os.PathLike[str]
Opener = Callable[[StrPath], AbstractContextManager[BinaryIO]]


@contextmanager
def atomic_write(path: StrPath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends without an error."""
    with atomic_group() as create, create(path) as file:
        yield file


@contextmanager
def atomic_group() -> Iterator[Opener]:
    """A function like `atomic_write` whose files all take their places when this block ends."""
    finished: list[tuple[str, str]] = []
    temporaries: list[str] = []

    @contextmanager
    def create(path: StrPath) -> Iterator[BinaryIO]:
        with _naming(path):
            target = _replaceable(path)
            if target is None:
                with open(path, "ab") as stream:
                    yield stream
                return
            temporaries.append(temporary := _beside(target))
            with open(temporary, "xb") as file:
                # A file that was made private stays so.
                with suppress(OSError):
                    os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
                yield file
                file.flush()
                os.fsync(file.fileno())
            finished.append((temporary, target))

    try:
        yield create
        for temporary, target in finished:
            with _naming(target):
                os.replace(temporary, target)
    finally:
        for temporary in temporaries:
            with suppress(OSError):
                os.unlink(temporary)


def check_writable(path: StrPath) -> None:
    """Raise now the `OSError` that `atomic_write(path)` would start with. Changes nothing."""
    with _naming(path):
        if (target := _replaceable(path)) is not None:
            with open(temporary := _beside(target), "xb"):
                pass
            os.unlink(temporary)


def check_distinct(outputs: Iterable[str], inputs: Iterable[str | None]) -> None:
    """Refuse outputs that would replace an input or each other."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise ValueError(f"{path} is named twice, and one use would replace the other")
        taken.add(os.path.realpath(path))


def _replaceable(path: StrPath) -> str | None:
    """The file that `path` leads to, or `None` for a device, a pipe or an open descriptor."""
    name = os.fspath(path)
    if os.path.isdir(name or ".") or name.endswith(os.sep):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if os.path.exists(name):
        if not os.access(name, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        # Redirected output is a regular file, but renaming over it would cut it off its stream.
        descriptor = os.path.abspath(name).startswith(("/dev/std", "/dev/fd/", "/proc/self/fd/"))
        if descriptor or not os.path.isfile(name):
            return None
    return os.path.realpath(name)


def _beside(target: str) -> str:
    folder, name = os.path.split(target)
    return os.path.join(folder, f".{name[:40]}.{secrets.token_hex(6)}.tmp")


@contextmanager
def _naming(path: StrPath) -> Iterator[None]:
    """Report a system error as one about `path`, not about a temporary file or no file."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.strerror).startswith("cannot write"):
            raise
        reason = os.strerror(error.errno)
        raise OSError(error.errno, f"cannot write {os.fspath(path)}: {reason}") from None
