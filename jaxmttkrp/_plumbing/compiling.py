"""Compiling programs and their kernels on other threads, while Python traces the next ones."""

import contextvars
import operator
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
from jax.stages import Compiled, Lowered, Traced

Job = Callable[[], None]

# JAX shares a lowered program between threads, and one may still lack its kernels while this is
# held. So a thread must hold it once before it runs a program that goes through `compile_all`.
lock = threading.RLock()
_run_job = contextvars.ContextVar[Callable[[Job], None]]("run_job", default=operator.call)


def before_compiling(job: Job) -> None:
    """For a lowering rule: have `job` done before XLA compiles the program."""
    _run_job.get()(job)


def compile_all(programs: Iterable[Traced]) -> list[Compiled]:
    """Compile programs as they come. JAX keeps them for the calls that follow."""
    jobs: list[Future[None]] = []
    with lock, ThreadPoolExecutor(1) as kernels, ThreadPoolExecutor(2) as xla:
        compiled = []
        for program in programs:
            token = _run_job.set(lambda job: jobs.append(kernels.submit(job)))
            try:
                compiled.append(xla.submit(_compile, program.lower(), tuple(jobs)))
            finally:
                _run_job.reset(token)
    if any(job.exception() for job in jobs):
        jax.clear_caches()  # so that the next call lowers its programs again, and repeats the jobs
    return [future.result() for future in compiled]


def _compile(program: Lowered, jobs: Sequence[Future[None]]) -> Compiled:
    for job in jobs:
        job.result()
    return program.compile()
