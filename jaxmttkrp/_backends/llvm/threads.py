"""Loops whose iterations are shared between the threads of XLA's pool.

Threads take tasks from an atomic counter. The caller works too, and then waits for the tasks, never
for the threads: a helper that is queued behind other work may start only after the call is over.
So the job is on the heap, and whoever leaves it last frees it.
"""

from collections.abc import Callable, Iterator

from llvmlite import ir

from jaxmttkrp._backends.llvm import ffi
from jaxmttkrp._backends.llvm.language import (
    INT,
    INT32,
    NULL,
    POINTER,
    VOID,
    Number,
    Value,
    Variable,
    builder,
    call,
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
    "taken": INT,
    "done": INT,
    "owners": INT,
}
# How often the caller looks for the last tasks to end before it lets other threads have its core.
_SPINS = 50_000


def frame() -> Value:
    """XLA's call frame, which is the first argument of a handler and of each of its tasks."""
    return Value(builder().function.args[0])


def in_parallel(count: Number) -> Iterator[Value]:
    """A loop over `range(count)` on all threads. Its body sees buffers, but no outer values."""
    with function(builder().module, "task", VOID, POINTER, INT) as task:
        task.linkage = "internal"
        yield Value(task.args[1])
    call(RUN_TASKS, VOID, frame(), Value(task), count)


def in_chunks(count: Callable[[], Value], size: int) -> Iterator[tuple[Value, Value]]:
    """`in_parallel` over the ranges of `size` that cover `count()` items."""
    for task in in_parallel((count() + size - 1) // size):
        yield task * size, minimum((task + 1) * size, count())


def write_runtime(module: ir.Module) -> None:
    """Write the function `RUN_TASKS`, which all kernels share."""
    with function(module, "help", VOID, POINTER) as helper:
        job = ffi.Structure(_JOB, Value(helper.args[0]))
        _work(job)
        _leave(job)

    with function(module, RUN_TASKS, VOID, POINTER, POINTER, INT) as run:
        task, count = map(Value, run.args[1:])
        threads, memory = Variable(1), Variable(NULL)
        with when(count > 1):
            ffi.succeeds(frame(), "ThreadPool_NumThreads", num_threads=threads.address)
        with when(threads > 1):
            memory.set(call("malloc", POINTER, ffi.size_of(_JOB)))
        with when(memory.equals(NULL)):
            for number in loop(count):
                call(task, VOID, frame(), number)
            builder().ret_void()

        job, owners = ffi.Structure(_JOB, memory), minimum(threads, count)
        job.set(task=task, frame=frame(), count=count, taken=0, done=0, owners=owners)
        for _ in loop(owners - 1):
            queued = ffi.succeeds(frame(), "ThreadPool_Schedule", task=Value(helper), data=memory)
            with when(~queued):
                _leave(job)
        _work(job)
        spins, done = Variable(0), job.address("done").raw
        for _ in while_(lambda: Value(builder().load_atomic(done, "acquire", 8, typ=INT)) < count):
            spins += 1
            with when(spins > _SPINS):
                call("sched_yield", INT32)
        _leave(job)


def _work(job: ffi.Structure) -> None:
    number = Variable(_add(job, "taken", 1))
    for _ in while_(lambda: number < job.get("count")):
        call(job.get("task"), VOID, job.get("frame"), number)
        _add(job, "done", 1)
        number.set(_add(job, "taken", 1))


def _leave(job: ffi.Structure) -> None:
    with when(_add(job, "owners", -1).equals(1)):
        call("free", VOID, job.pointer)


def _add(job: ffi.Structure, name: str, amount: int) -> Value:
    """Add to a counter atomically, and give what it held."""
    return Value(builder().atomic_rmw("add", job.address(name).raw, INT(amount), "acq_rel"))
