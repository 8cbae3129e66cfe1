"""Running numbered replications on Dask's `distributed`."""

from __future__ import annotations

import logging
import os
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from itertools import islice
from queue import Empty, SimpleQueue
from types import ModuleType
from typing import Any

from ddclang.errors import Error, OptionError, import_extra
from ddclang.options import Placement

PATIENCE = 5  # seconds to wait for a scheduler's answer
LOOK_EVERY = 2  # seconds with no result, between counts of the workers
RESTART_PATIENCE = 60  # seconds to wait for a local worker, once all have died
_LOOPBACK = "127.0.0.1"
_RESUME = "Run the command again: with `--checkpoint DIR` it resumes."
_IN_FLIGHT = 2000  # tasks that the scheduler holds at once
_ALONE = threading.Lock()  # IPOPT's linear solver cannot run in two threads of one process
_DEAF = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@dataclass(frozen=True)
class Lost:
    """A replication that gave no answer, through no fault of its numbers."""

    reason: str


class _NoWorkers(Exception):
    """The local workers have all died, and none has come back."""


@contextmanager
def connected(placement: Placement) -> Iterator[Any]:
    """Yield a client of the cluster that `placement` names, or of a new one on this machine."""
    distributed = import_extra("distributed", "cluster", "Running on workers")
    with ExitStack() as stack:
        if placement.scheduler:
            # A lost scheduler is reported once, by `spread`, without Dask's traceback.
            for log in map(logging.getLogger, ("distributed.client", "distributed.batched")):
                stack.callback(log.setLevel, log.level)
                log.setLevel(logging.CRITICAL)
            client = _remote_client(distributed, placement.scheduler)
        else:
            cluster = stack.enter_context(_local_cluster(distributed, placement.workers))
            client = distributed.Client(cluster, set_as_default=False)
        stack.callback(client.close)
        yield client


def _remote_client(distributed: Any, address: str) -> Any:
    class Client(distributed.Client):  # type: ignore[misc]
        def __del__(self) -> None:
            """Do nothing. A client that failed to start would hang here, and print a traceback."""

    try:
        return Client(address, timeout=PATIENCE, set_as_default=False)
    except Exception:  # between unlike versions it can be of any kind
        silent = (
            f"no Dask scheduler answers at `{address}`. Start one with `dask scheduler` "
            "and give the address that it prints, or use `--workers N` instead."
        )
        raise OptionError(_version_mismatch(address) or silent) from None


def _version_mismatch(address: str) -> str:
    """Return a message if a scheduler answers there, and has another version of Dask."""
    import asyncio

    import distributed

    async def ask() -> str:
        # Unlike a client's greeting, this request is the same in every version.
        security = distributed.Security().get_connection_args("client")
        async with distributed.rpc(address, connection_args=security) as scheduler:
            versions = await asyncio.wait_for(scheduler.versions(), PATIENCE / 2)
        return str(versions["packages"]["distributed"])

    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs a loop
            theirs = thread.submit(asyncio.run, ask()).result()
    except Exception:  # whatever is there, it is no scheduler
        return ""
    if theirs == distributed.__version__:
        return ""
    return (
        f"the Dask scheduler at `{address}` has `distributed` {theirs}, and this process has "
        f"{distributed.__version__}. Install one version everywhere: here that is "
        f"`pip install distributed=={theirs}`."
    )


@contextmanager
def _local_cluster(distributed: Any, workers: int | None) -> Iterator[Any]:
    import dask

    class Nanny(distributed.Nanny):  # type: ignore[misc]
        """Given an address for its HTTP port, a worker would load Bokeh and serve a dashboard."""

        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **{**options, "dashboard": False})

    settings: dict[str, Any] = {
        **{f"distributed.{part}.http.routes": [] for part in ("scheduler", "worker")},
        "distributed.nanny.pre-spawn-environ": dict.fromkeys(_THREADS, 1),
        "distributed.worker.profile.enabled": False,
        # Ctrl-C reaches every process. This one then stops the workers, with no tracebacks.
        "distributed.worker.preload": [_DEAF],
        "distributed.scheduler.worker-ttl": None,  # compiled solvers hold the interpreter's lock
    }
    with (
        dask.config.set(settings),
        _spawning(),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            worker_class=Nanny,
            # Each process opens an HTTP port, for which older versions ignore `host`.
            worker_dashboard_address=f"{_LOOPBACK}:0",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def _spawning() -> Iterator[None]:
    """Hide the user's script, which each new process would run again. Keep the environment."""
    main = vars(sys.modules.get("__main__", ModuleType("")))
    environment = dict(os.environ)
    hidden: dict[str, Any] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
        for name in _THREADS:
            os.environ.pop(name, None)
        os.environ.update(environment)


def _opened(packed: bytes, wanted: str) -> Any:
    own = version("ddclang")
    if own != wanted:
        raise Error(f"a worker has ddclang {own}, not {wanted}")
    return pickle.loads(packed)


def _call(job: Callable[[int], Any], number: int) -> Any:
    with _ALONE:
        return job(number)


def spread(
    client: Any, job: Callable[[int], Any], numbers: Sequence[int]
) -> Iterator[tuple[int, Any]]:
    """Yield each number with its result, as they finish. A dead worker's share is run again."""
    from distributed import KilledWorker
    from distributed.protocol.pickle import dumps

    run = f"ddc-{uuid.uuid4().hex}"
    waiting = iter(numbers)
    address = client.scheduler.address
    with warnings.catch_warnings():
        # Scattered data would die with the worker that held them. A task can be run again.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_opened, dumps(job), version("ddclang"), key=run)

    finished: SimpleQueue[Any] = SimpleQueue()

    def submit(most: int) -> None:
        for number in islice(waiting, most):
            future = client.submit(_call, shared, number, key=(run, number))
            future.add_done_callback(finished.put)

    try:
        submit(_IN_FLIGHT)
        for _ in numbers:
            future = _next_finished(finished, client, address)
            try:
                result = future.result()
            except KilledWorker:
                result = Lost("each worker that ran it died, perhaps for lack of memory")
            yield future.key[1], result
            submit(1)
    except (CancelledError, OSError):
        lost = "the scheduler was lost. " + _RESUME
        raise Error(_version_mismatch(address) or lost) from None
    except _NoWorkers:
        raise Error(f"every worker died, perhaps for lack of memory. {_RESUME}") from None
    except (ImportError, Error) as error:
        raise Error(
            f"the workers cannot run this: {error}. Install the same ddclang on each."
        ) from None


def _next_finished(finished: SimpleQueue[Any], client: Any, address: str) -> Any:
    """Wait for a task, and say so if there is no worker to run it.

    Workers may join another's cluster at any time. Ours restarts its own at once, or never.
    """
    idle_looks = 0
    while True:
        with suppress(Empty):
            return finished.get(timeout=LOOK_EVERY)
        idle_looks = 0 if _has_workers(client) else idle_looks + 1
        if client.cluster is None and idle_looks == 1:
            print(
                f"The scheduler at {address} has no worker. Waiting for one to join: "
                "start it with `dask worker`, or stop with Ctrl-C.",
                file=sys.stderr,
            )
        if client.cluster is not None and idle_looks * LOOK_EVERY > RESTART_PATIENCE:
            raise _NoWorkers


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except (AttributeError, RuntimeError) as error:  # the client has closed itself
        raise ConnectionError from error
