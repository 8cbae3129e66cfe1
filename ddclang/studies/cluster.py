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
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from itertools import islice
from types import ModuleType
from typing import Any

from ddclang.errors import Error, OptionError, import_extra
from ddclang.studies.options import Placement

PATIENCE = 5  # seconds to wait for a scheduler's answer
_LOOPBACK = "127.0.0.1"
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


@contextmanager
def connected(placement: Placement) -> Iterator[Any]:
    """Yield a client of the cluster that `placement` names, or of a new one on this machine."""
    distributed = import_extra("distributed", "cluster", "Running on workers")
    with ExitStack() as stack:
        if address := placement.scheduler:
            try:
                client = distributed.Client(address, timeout=PATIENCE, set_as_default=False)
            except (OSError, ValueError, TypeError, RuntimeError):
                raise OptionError(
                    f"no Dask scheduler answers at `{address}`. Start one with `dask scheduler` "
                    "and give the address that it prints, or use `--workers N` instead."
                ) from None
            # A lost scheduler is reported once, by `spread`, without Dask's traceback.
            log = logging.getLogger("distributed.client")
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
            stack.callback(client.close)
            if not client.nthreads():
                print(f"Waiting for a worker to join {address}…", file=sys.stderr)
        else:
            cluster = stack.enter_context(_local_cluster(distributed, placement.workers))
            client = distributed.Client(cluster, set_as_default=False)
            stack.callback(client.close)
        yield client


@contextmanager
def _local_cluster(distributed: Any, workers: int | None) -> Iterator[Any]:
    import dask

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
    main, environment = vars(sys.modules.get("__main__", ModuleType(""))), dict(os.environ)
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
    if (own := version("ddclang")) != wanted:
        raise Error(f"a worker has ddclang {own}, not {wanted}")
    return pickle.loads(packed)


def _call(job: Callable[[int], Any], number: int) -> Any:
    with _ALONE:
        return job(number)


def spread(
    client: Any, job: Callable[[int], Any], numbers: Sequence[int]
) -> Iterator[tuple[int, Any]]:
    """Yield each number with its result, as they finish. A dead worker's share is run again."""
    from distributed import KilledWorker, as_completed
    from distributed.protocol.pickle import dumps

    run, waiting = f"ddc-{uuid.uuid4().hex}", iter(numbers)
    with warnings.catch_warnings():
        # Scattered data would die with the worker that held them. A task can be run again.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_opened, dumps(job), version("ddclang"), key=run)

    def submitted(most: int) -> list[Any]:
        return [client.submit(_call, shared, n, key=(run, n)) for n in islice(waiting, most)]

    try:
        finished = as_completed(submitted(_IN_FLIGHT), loop=client.loop)
        for future in finished:
            try:
                result = future.result()
            except KilledWorker:
                result = Lost("each worker that ran it died, perhaps for lack of memory")
            yield future.key[1], result
            finished.update(submitted(1))
    except (CancelledError, OSError):
        raise Error(
            "the scheduler was lost. Run the command again: with `--checkpoint DIR` it resumes."
        ) from None
    except (ImportError, Error) as error:
        raise Error(
            f"the workers cannot run this: {error}. Install the same ddclang on each."
        ) from None
