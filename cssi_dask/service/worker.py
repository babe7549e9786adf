"""The settings of every worker that we start. Run as a module, this is `dask worker` with them."""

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
#: TLS does not cover HTTP, so a worker serves no page but its health check.
WORKER_CONFIG: dict[str, Any] = {
    "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": ["distributed.http.health"],
    "distributed.admin.system-monitor.gil.enabled": False,
}


def main() -> None:
    import dask
    from distributed.cli import dask_worker

    dask.config.set(WORKER_CONFIG)
    dask_worker.main()


if __name__ == "__main__":
    main()
