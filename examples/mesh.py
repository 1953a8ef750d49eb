"""Decompose the bundled flights on several devices of one process.

With no GPU, the CPU stands in for four devices.
"""

import jax

import jaxmttkrp as jm


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((jax.device_count(),), ("shards",))
    x = jm.load_example()

    for s in (jm.build_schedule(x), jm.build_schedule(x, mesh=mesh)):
        result = jm.cp_als(s, 8, max_iters=10, tol=0)
        print(f"{s}: fit {result.fit:.5f}")


if __name__ == "__main__":
    main()
