"""What a job and its driver cost, and from that a model of the job on 1 to 1,000 workers.

    python benchmarks/scaling.py [JOB.toml]

The job, by default the quick start, runs on one worker with 2, 3 and then 9 seeds. Measured times are CPU
seconds, so a busy machine changes them little. The model has no wait for batch jobs or for files.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import psutil
from distributed.scheduler import heartbeat_interval

import cssi_dask
from cssi_dask.cluster.connection import connect
from cssi_dask.execution.task import Terms
from cssi_dask.execution.worker_pool import run_tasks
from cssi_dask.job.calibration_table import CalibrationTable
from cssi_dask.job.cluster_table import ClusterTable

WORKERS = (1, 2, 8, 32, 128, 1000)
SEEDS = (8, 1000)
MEASURED = 17


def driver_cost(client, function, tasks):
    """CPU seconds of this process, which holds the scheduler too."""
    started = time.process_time()
    list(run_tasks(client, function, [()] * tasks, Terms(), lambda done: None))
    return time.process_time() - started


def measure_driver():
    """The share of a core that the driver takes, for each number of busy workers."""

    def nothing(task):
        pass

    def report_for_ten_seconds(task):
        for step in range(200):
            time.sleep(0.05)
            task.progress(step / 200)

    busy, files = {}, {}
    for workers in (1, MEASURED):
        with connect(ClusterTable(workers=workers, worker_memory_gb=0.5), task_memory_bytes=0) as client:
            per_task = driver_cost(client, nothing, 300) / 300
            busy[workers] = driver_cost(client, report_for_ten_seconds, workers) / 10
            files[workers] = psutil.Process().num_fds()
    # Workers beat and report at an interval that grows with their number.
    beats = {workers: workers / heartbeat_interval(workers) for workers in (*WORKERS, MEASURED)}
    per_beat = (busy[MEASURED] - busy[1]) / (beats[MEASURED] - beats[1])
    print(f"driver: {per_task * 1e3:.1f} ms a task, {per_beat * 1e3:.1f} ms a heartbeat with its report,")
    print(f"{(files[MEASURED] - files[1]) / (MEASURED - 1):.1f} open files a worker")
    return {workers: busy[1] + per_beat * (beats[workers] - beats[1]) for workers in WORKERS}


def measure_stages(client, job, output, seeds):
    """For each stage that ran, its number of tasks and the worker's CPU seconds."""
    stages, began = {}, {}

    def progress(stage, done, total):
        if done == 0 or done >= total:
            (now,) = client.run(time.process_time).values()
            stages[stage] = total, now - began.setdefault(stage, now)

    settings = job.reconstruction.model_copy(update={"seeds": seeds, "finalists": "all"})
    job = job.model_copy(update={"reconstruction": settings, "calibration": CalibrationTable(fit="none")})
    cssi_dask.run(job, output=output, client=client, until="reconstruct", progress=progress)
    return stages


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", nargs="?", default=Path(__file__).parents[1] / "workflows/quickstart.toml")
    job = cssi_dask.load_job(parser.parse_args().job)
    driver = measure_driver()
    with (
        tempfile.TemporaryDirectory(prefix="cssi-scaling-") as output,
        connect(ClusterTable(workers=1), task_memory_bytes=0) as client,
    ):
        stages, three, nine = (measure_stages(client, job, output, seeds) for seeds in (2, 3, 9))
    del stages["reconstruct"], stages["select"]  # The first of each also loads its libraries.
    seed_s = (three["reconstruct"][1] + nine["reconstruct"][1]) / 7
    compare_s = (nine["select"][1] - three["select"][1]) / 6
    select_s = three["select"][1] - 2 * compare_s
    for stage, (tasks, seconds) in stages.items():
        print(f"{stage}: {seconds:.1f} s in {tasks} tasks")
    print(f"one seed: {seed_s:.1f} s\nselect: {select_s:.1f} s, and {compare_s:.3f} s for each further seed")

    print("\nmodelled seconds\nworkers", *(f"{seeds:>6} seeds" for seeds in SEEDS), "driver's core")
    for workers in WORKERS:
        before = sum(math.ceil(tasks / workers) * seconds / tasks for tasks, seconds in stages.values())
        totals = (before + math.ceil(n / workers) * seed_s + select_s + (n - 1) * compare_s for n in SEEDS)
        print(f"{workers:7}", *(f"{total:12.0f}" for total in totals), f"{driver[workers]:13.0%}")


if __name__ == "__main__":
    main()
