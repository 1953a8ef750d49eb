"""Loops whose iterations are shared between the threads of XLA's pool.

Each thread starts on its own range of the tasks, so that it meets the same rows in one kernel after
another, and then helps with the other ranges. The caller works too, and waits for the tasks, never
for the threads: a helper that is queued behind other work may start only after the call is over.
So the job is on the heap, and whoever leaves it last frees it.
"""

from collections.abc import Callable, Iterator

from llvmlite import ir

from jaxmttkrp._backends.llvm import ffi
from jaxmttkrp._backends.llvm.language import (
    BYTE,
    INT,
    INT32,
    NULL,
    POINTER,
    VOID,
    Number,
    Value,
    Variable,
    as_type,
    builder,
    call,
    constant,
    function,
    loop,
    minimum,
    when,
    while_,
)

RUN_TASKS = "jaxmttkrp_run_tasks"
_JOB: dict[str, ir.Type | str] = {
    "task": POINTER,
    "frame": POINTER,
    "count": INT,
    "workers": INT,
    "arrived": INT,
    "done": INT,
    "owners": INT,
}
# Each worker's counter of tasks follows the job at this distance, on cache lines of its own.
_STRIDE = 128
# How many times the caller spins, waiting for the last tasks, before it yields its core.
_SPINS = 50_000


def frame() -> Value:
    """XLA's call frame, which is the first argument of a handler and of each of its tasks."""
    return Value(builder().function.args[0])


def in_parallel(count: Number) -> Iterator[Value]:
    """A loop over `range(count)` on all threads. Its body sees buffers, but no outer values."""
    with function(builder().module, "task", VOID, POINTER, INT) as task:
        yield Value(task.args[1])
    call(RUN_TASKS, VOID, frame(), Value(task), count)


def in_chunks(count: Callable[[], Value], size: int) -> Iterator[tuple[Value, Value]]:
    """`in_parallel` over the ranges of `size` that cover `count()` items."""
    for task in in_parallel((count() + size - 1) // size):
        yield task * size, minimum((task + 1) * size, count())


def write_runtime(module: ir.Module, name: str) -> None:
    """Write the function that all kernels call as `RUN_TASKS`."""
    with function(module, "help", VOID, POINTER) as helper:
        job = ffi.Structure(_JOB, Value(helper.args[0]))
        _work(job, _add(job.address("arrived"), 1))
        _leave(job)

    with function(module, name, VOID, POINTER, POINTER, INT, exported=True) as run:
        task, count = map(Value, run.args[1:])
        threads, memory = Variable(1), Variable(NULL)
        with when(count > 1):
            ffi.succeeds(frame(), "ThreadPool_NumThreads", num_threads=threads.address)
        workers = minimum(threads, count)
        with when(workers > 1):
            memory.set(call("malloc", POINTER, (workers + 2) * _STRIDE))
        with when(memory.equals(NULL)):
            for number in loop(count):
                call(task, VOID, frame(), number)
            builder().ret_void()

        job = ffi.Structure(_JOB, memory)
        job.set(task=task, frame=frame(), count=count)
        job.set(workers=workers, arrived=1, done=0, owners=workers)
        for worker in loop(workers):
            builder().store((count * worker // workers).raw, _counter(job, worker).raw)
        for _ in loop(workers - 1):
            queued = ffi.succeeds(frame(), "ThreadPool_Schedule", task=Value(helper), data=memory)
            with when(~queued):
                _leave(job)
        _work(job, constant(0))
        spins, done = Variable(0), job.address("done").raw
        for _ in while_(lambda: Value(builder().load_atomic(done, "acquire", 8, typ=INT)) < count):
            spins += 1
            with when(spins > _SPINS):
                call("sched_yield", INT32)
        _leave(job)


def _work(job: ffi.Structure, worker: Value) -> None:
    task, call_frame, count, workers = map(job.get, ("task", "frame", "count", "workers"))
    finished = Variable(0)
    for turn in loop(workers):
        owner = (worker + turn) % workers
        counter, end = _counter(job, owner), count * (owner + 1) // workers
        number = Variable(_add(counter, 1))
        for _ in while_(lambda: number < end):
            call(task, VOID, call_frame, number)
            finished += 1
            number.set(_add(counter, 1))
    _add(job.address("done"), finished)


def _counter(job: ffi.Structure, worker: Value) -> Value:
    return Value(builder().gep(job.pointer.raw, [((worker + 1) * _STRIDE).raw], source_etype=BYTE))


def _leave(job: ffi.Structure) -> None:
    with when(_add(job.address("owners"), -1).equals(1)):
        call("free", VOID, job.pointer)


def _add(counter: Value, amount: Number) -> Value:
    """Add to a counter atomically, and give what it held."""
    return Value(builder().atomic_rmw("add", counter.raw, as_type(amount, INT), "acq_rel"))
