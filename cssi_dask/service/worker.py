"""What every worker that we start has in common, and the process that holds a local cluster's workers.

Workers are spawned from this module, not from the user's script, which therefore needs no `__main__` guard.
"""

import asyncio
import json
import os
import sys
import threading
from typing import Any

#: Read by libc and the numerical libraries as they load, so it must be set before a worker starts.
#: With Dask's own trim threshold of 64 kB, every FFT buffer goes back to the kernel and is faulted in again.
WORKER_ENVIRONMENT = {
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
}

#: Tasks keep their results on disk, so there is nothing to spill, and a paused worker would never resume.
#: The HTTP routes are off because TLS does not cover them.
WORKER_CONFIG: dict[str, Any] = {
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
    "distributed.admin.system-monitor.gil.enabled": False,
}


def _exit_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1024):
        pass
    os._exit(0)  # Each worker watches its nanny in the same way, and ends even in the middle of a task.


def main() -> None:
    """Read one line of settings from standard input, and keep workers alive until it closes."""
    import dask
    from distributed import Nanny

    settings = json.loads(sys.stdin.readline())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    dask.config.set(WORKER_CONFIG)

    async def keep_worker(name: str) -> None:
        while True:  # A nanny restarts a killed worker, but gives up on one that dies while starting.
            async with Nanny(name=name, **settings["options"]) as nanny:
                await nanny.finished()

    async def keep_workers() -> None:
        await asyncio.gather(*(keep_worker(str(index)) for index in range(settings["workers"])))

    asyncio.run(keep_workers())


if __name__ == "__main__":
    main()
