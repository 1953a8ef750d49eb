"""Host data between the processes of a run, moved by JAX's collectives.

Everything travels as bytes, since JAX would round 64-bit numbers to 32.
"""

import contextlib
import functools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "processes"
# Every collective starts with a message of this size. So a process that has failed can report that
# in whichever collective the others have reached, without knowing which it is.
_FRAME = 2048
_HEADER = 16
# The most that a device holds of one message at a time.
ROUND_BYTES = 1 << 24
# The attribute that marks an exception as already reported to every process.
_KNOWN = "_known_to_all_processes"


class Processes:
    """The processes that own some devices. With no devices, or only its own, a process is alone.

    The methods are collective: every process must make the same calls in the same order.
    """

    def __init__(self, devices: Iterable[jax.Device] = ()) -> None:
        firsts: dict[int, jax.Device] = {}
        for device in devices:
            firsts.setdefault(device.process_index, device)
        if firsts and jax.process_index() not in firsts:
            raise ValueError(f"the mesh has no device of process {jax.process_index()}")
        self._ids = sorted(firsts)
        self._devices = tuple(firsts[number] for number in self._ids)
        self.count = len(firsts) or 1
        self.index = self._ids.index(jax.process_index()) if firsts else 0

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If this block fails in one process, it raises in all. Otherwise the rest would hang."""
        # Gloo allows little time to connect, so the processes connect before any slow work starts.
        self._meet(b"")
        try:
            yield
        except Exception as error:
            if self.count > 1 and not hasattr(error, _KNOWN) and not is_lost_contact(error):
                self._meet((str(error) or repr(error)).encode(errors="replace"), failed=True)
                setattr(error, _KNOWN, True)
            raise
        self._meet(b"")

    def share(self, item: Any) -> list[Any]:
        """Every process's `item`, which must be fit for JSON."""
        return [json.loads(text) for text in self._meet(json.dumps(item).encode())]

    def require_same(self, settings: Mapping[str, object]) -> None:
        """Refuse settings that differ between processes, and name the first."""
        first, *others = self.share(settings)
        for number, other in zip(self._ids[1:], others, strict=True):
            for name in first | other:
                if first.get(name) != other.get(name):
                    raise ValueError(
                        f"all processes must have the same {name}, but process {self._ids[0]} "
                        f"has {first.get(name)} and process {number} has {other.get(name)}"
                    )

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """The rows of all processes, in their order."""
        joined = bytearray().join(self._meet(rows.tobytes()))
        return np.frombuffer(joined, rows.dtype).reshape(-1, *rows.shape[1:])

    def broadcast(self, array: np.ndarray) -> np.ndarray:
        """The first process's `array`. The others pass one of its shape and type."""
        if self.count == 1:
            return array
        result = np.array(array, order="C")
        raw = result.reshape(-1).view(np.uint8)
        for start in range(0, len(raw), ROUND_BYTES):
            piece = raw[start : start + ROUND_BYTES]
            self._meet(b"")
            piece[:] = self._run(_sum, piece if self.index == 0 else np.zeros_like(piece))
        return result

    def exchange(self, items: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """Send `items[cuts[p]:cuts[p + 1]]` to each process p. What arrives is in sender order."""
        sizes = self.concatenate(np.diff(cuts).astype(np.int64)[None]) * items.itemsize
        raw = items.view(np.uint8)
        result = np.empty(sizes[:, self.index].sum(), np.uint8)
        outgoing = np.split(raw, np.cumsum(sizes[self.index])[:-1])
        incoming = np.split(result, np.cumsum(sizes[:, self.index])[:-1])
        incoming[self.index][:] = outgoing[self.index]
        senders = np.arange(self.count)
        for shift in range(1, self.count):
            longest = int(sizes[senders, (senders + shift) % self.count].max())
            sent = outgoing[(self.index + shift) % self.count]
            received = incoming[self.index - shift]
            for start in range(0, longest, ROUND_BYTES):
                piece = slice(start, start + ROUND_BYTES)
                message = _padded(sent[piece], min(longest, ROUND_BYTES))
                self._meet(b"")
                received[piece] = self._run(_pass_on, message, shift)[: len(received[piece])]
        return result.view(items.dtype)

    def _meet(self, message: bytes, failed: bool = False) -> list[bytes]:
        """Every process's message. Raises if another process has failed."""
        if self.count == 1:
            return [message]
        header = np.array([failed, len(message)], "<i8").tobytes()
        raw = np.frombuffer(header + message, np.uint8)
        frames = self._run(_gather, _padded(raw[:_FRAME], _FRAME))
        failures, lengths = frames[:, :_HEADER].copy().view("<i8").T
        if not failures.any() and (longest := _HEADER + int(lengths.max())) > _FRAME:
            frames = self._run(_gather, _padded(raw, 1 << longest.bit_length()))
        messages = [f[_HEADER:][:n].tobytes() for f, n in zip(frames, lengths, strict=True)]
        if failures.any() and not failed:
            culprit = int(failures.argmax())
            cause = messages[culprit].decode(errors="replace")
            error = ValueError(f"process {self._ids[culprit]} failed: {cause}")
            setattr(error, _KNOWN, True)
            raise error
        return messages

    def _run(self, collective: Callable[..., jax.Array], raw: np.ndarray, *args: int) -> np.ndarray:
        mesh, compiled = _compiled(self._devices, collective, args)
        # The caller may have set a mesh of other devices.
        with jax.set_mesh(mesh):
            mine = jax.device_put(raw, self._devices[self.index])
            whole = jax.make_array_from_single_device_arrays(
                (self.count * len(raw),), NamedSharding(mesh, PartitionSpec(_AXIS)), [mine]
            )
            return np.asarray(compiled(whole).addressable_data(0))


def is_lost_contact(error: BaseException) -> bool:
    """Whether an error is one by which a collective or the coordinator reports a lost process."""
    return bool(re.match(r"(?s)[A-Z_]{7,}: .*(Gloo|NCCL|[Cc]oordination ?[Ss]ervice)", str(error)))


@functools.cache
def _compiled(
    devices: tuple[jax.Device, ...], collective: Callable[..., jax.Array], args: tuple[int, ...]
) -> tuple[Mesh, Callable[[jax.Array], jax.Array]]:
    mesh, spec = Mesh(devices, (_AXIS,)), PartitionSpec(_AXIS)
    mapped = jax.shard_map(
        lambda raw: collective(raw, *args), mesh=mesh, in_specs=spec, out_specs=spec
    )
    return mesh, jax.jit(mapped)


def _gather(raw: jax.Array) -> jax.Array:
    return lax.all_gather(raw, _AXIS)


def _sum(raw: jax.Array) -> jax.Array:
    return lax.psum(raw, _AXIS)


def _pass_on(raw: jax.Array, shift: int) -> jax.Array:
    count = lax.axis_size(_AXIS)
    return lax.ppermute(raw, _AXIS, [(i, (i + shift) % count) for i in range(count)])


def _padded(raw: np.ndarray, length: int) -> np.ndarray:
    return np.pad(raw, (0, length - len(raw)))
