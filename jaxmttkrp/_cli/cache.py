"""JAX's compilation cache, which lets a command's second run skip most of its compiling."""

import contextlib
import glob
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxmttkrp._util.cache import cache_folder, trim

_MOST_BYTES = 128 << 20
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)': ")


def keep_compilations() -> None:
    """Use the cache, in the user's cache folder unless JAX has been given one."""
    import jax

    if _folder() is None:
        if (folder := cache_folder()) is None or not os.access(folder, os.W_OK):
            return
        with contextlib.suppress(OSError):
            trim(folder, _MOST_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextlib.contextmanager
def dropping_cut_entries() -> Iterator[None]:
    """Delete an entry that JAX warns it cannot read, and JAX then writes it anew.

    JAX writes in place and never overwrites, so what a kill or a full disk cut off would stay.
    """
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        unreadable = _UNREADABLE.match(str(message))
        if not (unreadable and _drop_cut_entries(program=unreadable[1])):
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = drop_or_show
        yield


def _drop_cut_entries(program: str) -> bool:
    """Delete a program's damaged entries, and say whether there were any.

    JAX's warning names only the program, which has an entry for each shape.
    """
    dropped = False
    for entry in Path(_folder() or "").glob(f"{glob.escape(program)}-*-cache"):
        with contextlib.suppress(OSError):
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:
                # If JAX compresses with Zstandard, the program's intact entries are deleted too.
                entry.unlink()
                dropped = True
    return dropped


def _folder() -> str | None:
    import jax

    return jax.config.values["jax_compilation_cache_dir"]
