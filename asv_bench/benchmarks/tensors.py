"""The tensors that benchmarks run on, by name, as the environment chooses them."""

import dataclasses
import hashlib
import os
import warnings
from pathlib import Path

import jaxmttkrp as jm
from jaxmttkrp._tensor import synthetic

TINY = os.environ.get("JAXMTTKRP_BENCH_TINY", "0") not in ("", "0")
_CACHE = Path(__file__).resolve().parents[1] / ".asv" / "tensors"
_KINDS = synthetic.KINDS | synthetic.ON_REQUEST


def _real_files() -> dict[str, Path]:
    folder = os.environ.get("JAXMTTKRP_BENCH_DATA")
    files = sorted(Path(folder).iterdir(), reverse=True) if folder else []
    return {path.name.partition(".tns")[0]: path for path in files if ".tns" in path.suffixes}


def _chosen() -> list[str]:
    if names := os.environ.get("JAXMTTKRP_BENCH_TENSORS"):
        return names.split(",")
    return ["long-fibers"] if TINY else [*synthetic.KINDS, *sorted(_REAL)]


_REAL = _real_files()
NAMES = _chosen()
SYNTHETIC_NAMES = [name for name in NAMES if name not in _REAL]


def load(name: str, divisor: int = 1) -> jm.SparseTensor:
    """The tensor. A synthetic one can have its nonzeros divided, in the same shape."""
    return jm.load(path(name, ".npz", divisor))


def path(name: str, suffix: str, divisor: int = 1) -> Path:
    """The tensor as a file of the format that `suffix` names, written when first asked for.

    `name` may also be the path of a tensor file.
    """
    source: Path | synthetic.Kind
    if name in _KINDS and name not in _REAL:
        kind = _KINDS[name].tiny() if TINY else _KINDS[name]
        source = dataclasses.replace(kind, nnz=kind.nnz // divisor)
        version = Path(synthetic.__file__).read_text()
    elif (source := _REAL.get(name, Path(name)).resolve()).is_file():
        if source.suffix == suffix:
            return source
        version = str(source.stat().st_mtime_ns)
    else:
        raise ValueError(f"{name} is neither a file nor one of {', '.join([*_KINDS, *_REAL])}")
    stamp = hashlib.sha256(f"{source} {version}".encode()).hexdigest()[:12]
    target = _CACHE / f"{Path(name).name}-{stamp}{suffix}"
    if not target.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        x = jm.load(source) if isinstance(source, Path) else source.generate()
        # Text loses a few empty slices at the end of a mode, which changes no measurement.
        with warnings.catch_warnings(action="ignore"):
            jm.save(target, x)
    return target
