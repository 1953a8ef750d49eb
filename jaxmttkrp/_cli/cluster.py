"""The options that spread a run over devices and processes, and joining and leaving the others."""

import argparse
import contextlib
import os
import socket
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxmttkrp._backends import BACKENDS, backend_named
from jaxmttkrp._cli import interrupts
from jaxmttkrp._cli.native_output import filtered_native_output, report_lost_contact
from jaxmttkrp._cli.runtime import at_least

if TYPE_CHECKING:
    from jax.sharding import Mesh

# A process that has sent no heartbeat for this long counts as dead.
_HEARTBEAT_SECONDS = 30
_TOGETHER = ("coordinator", "num_processes", "process_id")
# These need the whole tensor in one process.
_FOR_ONE_PROCESS = ("modes", "drop_empty", "holdout")


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `joined`."""
    add = parser.add_argument_group("several devices or processes").add_argument
    add("--devices", type=at_least(1), metavar="N", help="use N devices (in each process)")
    add(
        "--coordinator",
        type=_address,
        metavar="HOST:PORT",
        help="the address of process 0, on a trusted network only; each process reads a range of "
        "TENSOR, or a file of its own if TENSOR has {} in place of the process id",
    )
    add("--num-processes", type=at_least(1), metavar="N", help="how many processes take part")
    add("--process-id", type=at_least(0), metavar="I", help="from 0; only process 0 writes")
    add(
        "--bind-address",
        type=_address,
        metavar="HOST:PORT",
        help="where process 0 listens (default: the address in --coordinator)",
    )


def check_cluster_arguments(args: argparse.Namespace) -> None:
    """Refuse options that do not go together, before any process waits for another."""
    given = [name for name in (*_TOGETHER, "bind_address") if getattr(args, name) is not None]
    if (given or args.devices) and args.backend in BACKENDS and backend_named(args.backend).on_host:
        raise ValueError(
            f"--backend {args.backend} runs on the host, without --devices or --coordinator"
        )
    if not given:
        return
    if missing := [name for name in _TOGETHER if name not in given]:
        raise ValueError(f"{_flag(given[0])} needs {' and '.join(map(_flag, missing))}")
    if args.process_id >= args.num_processes:
        raise ValueError(
            f"--process-id counts from 0, so it must be below --num-processes, {args.num_processes}"
        )
    for name in _FOR_ONE_PROCESS:
        if getattr(args, name):
            raise ValueError(
                f"{_flag(name)} needs the whole tensor in one process, so it cannot go with "
                "--coordinator; --devices can spread that process's work"
            )


@contextlib.contextmanager
def joined(args: argparse.Namespace) -> Iterator["Mesh | None"]:
    """The run's mesh, if it has one. An error in the block ends every process."""
    import jax

    from jaxmttkrp._distributed.processes import Processes, is_lost_contact

    if args.devices is not None:
        # JAX refuses this setting after its first computation. Its existing devices are then used.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", args.devices)
    if args.coordinator is None:
        yield None if args.devices is None else _mesh(args.devices)
        return
    with filtered_native_output():
        try:
            _connect(args)
            processes = Processes(jax.devices())
            with processes.together():
                # The schedule and the solver compare the other options.
                processes.require_same({"--devices": args.devices, "--starts": args.starts})
                yield _mesh(args.devices)
        # An orderly exit would wait for processes that will not come.
        except KeyboardInterrupt:
            os._exit(interrupts.report())
        except Exception as error:
            if is_lost_contact(error):
                report_lost_contact()
                os._exit(1)
            raise
        finally:
            jax.distributed.shutdown()


def _connect(args: argparse.Namespace) -> None:
    import jax

    bind_address = args.bind_address or args.coordinator
    if args.process_id == 0:
        _check_free(bind_address)
    # That service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        args.coordinator,
        args.num_processes,
        args.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind_address,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=_HEARTBEAT_SECONDS,
    )


def _check_free(address: str) -> None:
    """Refuse an address that cannot be bound or is in use.

    JAX would crash on the first, and share the port with another run on the second.
    """
    host, _, port = address.rpartition(":")
    try:
        family, *_, place = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()
    except OSError as error:
        raise ValueError(
            f"process 0 cannot listen on {address}: {error.strerror}; "
            "choose another port, or give --bind-address"
        ) from None


def _mesh(count: int | None) -> "Mesh":
    """The first `count` devices of each process, or all."""
    import jax

    if count is not None and count > jax.local_device_count():
        raise ValueError(f"--devices is {count}, but JAX sees only {jax.local_device_count()}")
    owners = range(jax.process_count())
    devices = [device for owner in owners for device in jax.local_devices(owner)[:count]]
    return jax.sharding.Mesh(devices, ("shards",))


def _address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise argparse.ArgumentTypeError(f"must be HOST:PORT, not {text!r}")
    return text


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
