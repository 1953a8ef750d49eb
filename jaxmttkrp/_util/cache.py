"""The user's cache folder, and entries in it that are read back whole or not at all.

The folder holds machine code, so whoever can write there can run code as this user.
"""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
from pathlib import Path

from jaxmttkrp._util.errors import warn
from jaxmttkrp._util.process import IMPORT_TIME

OFF_SWITCH = "JAXMTTKRP_NO_CACHE"
_ENTRIES, _MOST_BYTES = "kernels", 32 << 20
# A file takes at least a block of the disk.
_BLOCK = 4096
_HEADER = b"jaxmttkrp cache entry 1\n"


def cache_folder() -> Path | None:
    """The folder, made if need be. `None` if it is turned off, cannot be made or is not private."""
    if os.environ.get(OFF_SWITCH, "") not in ("", "0"):
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        # A relative path would let the working directory supply code. XDG says to ignore one.
        if not base.is_absolute() and not (base := Path.home() / ".cache").is_absolute():
            return None
        return _private_folder((base / "jaxmttkrp").resolve())
    except (OSError, RuntimeError):  # the latter if the user has no home folder
        return None


def read_entry(key: str) -> bytes | None:
    """What `write_entry` stored under this key, unless it is gone, damaged or another user's."""
    try:
        if (path := _path(key)) is None:
            return None
        # Without O_NONBLOCK, a pipe in an entry's place would be waited on for ever.
        with open(path, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode) or _others_can_write(status):
                return None
            stored = file.read()
    except OSError:
        return None
    data = stored[len(_checksum(key, b"")) :]
    if not stored.startswith(_checksum(key, data)):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that `trim` keeps what is in use
    return data


def write_entry(key: str, data: bytes) -> None:
    """Store an entry if the folder allows. Other processes see all of it or none."""
    with contextlib.suppress(OSError):
        if (path := _path(key)) is None:
            return
        handle, temporary = tempfile.mkstemp(dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, data) + data)
            os.replace(temporary, path)
        except OSError:
            os.unlink(temporary)
        trim(path.parent, _MOST_BYTES)


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the files that were used longest ago, until the rest fit."""
    files = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # another process may be trimming too
            if stat.S_ISREG((status := entry.stat(follow_symlinks=False)).st_mode):
                used = max(status.st_atime, status.st_mtime)
                files.append((used, max(status.st_size, _BLOCK), entry.path))
    for _, size, path in sorted(files, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            with contextlib.suppress(OSError):
                os.unlink(path)


@functools.cache
def source_digest() -> str | None:
    """A hash of the package's source, or `None` if that may not be the code that is running."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    paths = sorted(
        os.path.join(folder, name)
        for folder, _, names in os.walk(root)
        for name in names
        if name.endswith(".py")
    )
    try:
        for path in paths:
            with open(path, "rb") as file:
                digest.update(b"%s\0%s\0" % (os.fsencode(path[len(str(root)) :]), file.read()))
                # After an upgrade, a process that is still running has the old code.
                if os.fstat(file.fileno()).st_ctime > IMPORT_TIME:
                    return None
    except OSError:
        return None
    return digest.hexdigest() if paths else None


def _path(key: str) -> Path | None:
    folder = cache_folder() if os.name == "posix" else None
    folder = folder and _private_folder((folder / _ENTRIES).resolve())
    return folder and folder / hashlib.sha256(key.encode()).hexdigest()


def _checksum(key: str, data: bytes) -> bytes:
    """The checksum that an entry starts with.

    It includes the key, so a renamed entry is refused.
    """
    return _HEADER + hashlib.sha256(hashlib.sha256(key.encode()).digest() + data).digest()


def _private_folder(folder: Path) -> Path | None:
    for path in (*reversed(folder.parents), folder):
        if not path.exists():
            path.mkdir(mode=0o700, exist_ok=True)
        status = path.stat()
        # In a sticky folder, such as /tmp, nobody can replace what another user has made.
        if _others_can_write(status, sticky_is_safe=path != folder):
            _warn_once(path)
            return None
    return folder if stat.S_ISDIR(status.st_mode) else None


def _others_can_write(status: os.stat_result, sticky_is_safe: bool = False) -> bool:
    if os.name != "posix":  # Windows keeps a user's profile private by other means
        return False
    if status.st_uid not in (os.geteuid(), 0):
        return True
    if sticky_is_safe and status.st_mode & stat.S_ISVTX:
        return False
    by_group = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
    return bool(by_group or status.st_mode & stat.S_IWOTH)


def _is_own_group(gid: int) -> bool:
    """Whether this user is the group's only member.

    Many systems give each user such a group, which a umask of 002 lets write to new folders.
    """
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(gid), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return gid != 0 and group.gr_name == user and set(group.gr_mem) <= {user}


@functools.cache
def _warn_once(path: Path) -> None:
    warn(
        f"compiled code is not cached, since other users can write to {path}; "
        f"set XDG_CACHE_HOME to a private folder, or {OFF_SWITCH}=1",
        RuntimeWarning,
    )
