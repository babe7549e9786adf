"""What a job and its driver cost, and from that a model of the job on 1 to 1,000 workers.

    python benchmarks/scaling.py [JOB.toml]

The job, by default the quick start, runs on one worker with one seed and then with two. Measured times are
CPU seconds, so a busy machine changes them little. The model has no wait for batch jobs or for files.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import psutil

import cssi_dask
from cssi_dask.job.cluster import ClusterTable
from cssi_dask.pipeline.tasks import Terms, run_tasks
from cssi_dask.service.clusters import connect

WORKERS = (1, 2, 8, 32, 128, 1000)
SEEDS = (8, 128, 1000)


def driver_cost(client, function, tasks):
    """CPU seconds of this process, which holds the scheduler too."""
    started = time.process_time()
    list(run_tasks(client, function, [()] * tasks, Terms(), lambda done: None))
    return time.process_time() - started


def measure_driver():
    def nothing(task):
        pass

    def report_for_ten_seconds(task):
        for step in range(20):
            time.sleep(0.51)
            task.progress(step / 20)

    busy, files = {}, {}
    for workers in (1, 17):
        with connect(ClusterTable(workers=workers, worker_memory_gb=0.5), task_memory_bytes=0) as client:
            per_task = driver_cost(client, nothing, 300) / 300
            busy[workers] = driver_cost(client, report_for_ten_seconds, workers) / 10.2
            files[workers] = psutil.Process().num_fds()
    print(f"driver: {per_task * 1e3:.1f} ms a task")
    print(f"each busy worker: {(busy[17] - busy[1]) / 16:.2%} of the driver's core,", end=" ")
    print(f"{(files[17] - files[1]) / 16:.1f} open files")


def measure_stages(client, job, output, seeds):
    """For each stage that ran, its number of tasks and the worker's CPU seconds."""
    stages, began = {}, {}

    def progress(stage, done, total):
        if done == 0 or done >= total:
            (now,) = client.run(time.process_time).values()
            stages[stage] = total, now - began.setdefault(stage, now)

    job = job.model_copy(update={"reconstruction": job.reconstruction.model_copy(update={"seeds": seeds})})
    cssi_dask.run(job, output=output, client=client, until="reconstruct", progress=progress)
    return stages


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", nargs="?", default=Path(__file__).parents[1] / "workflows/quickstart.toml")
    job = cssi_dask.load_job(parser.parse_args().job)
    measure_driver()
    with (
        tempfile.TemporaryDirectory(prefix="cssi-scaling-") as output,
        connect(ClusterTable(workers=1), task_memory_bytes=0) as client,
    ):
        stages, again = (measure_stages(client, job, output, seeds) for seeds in (1, 2))
    seed_s = (stages.pop("reconstruct")[1] + again["reconstruct"][1]) / 2
    select_s = stages.pop("select")[1]
    compare_s = max(again["select"][1] - select_s, 0)
    for stage, (tasks, seconds) in stages.items():
        print(f"{stage}: {seconds:.1f} s in {tasks} tasks")
    print(f"one seed: {seed_s:.1f} s\nselect: {select_s:.1f} s, and {compare_s:.2f} s for each further seed")

    print("\nmodelled minutes\nworkers", *(f"{seeds:>6} seeds" for seeds in SEEDS))
    for workers in WORKERS:
        before = sum(math.ceil(tasks / workers) * seconds / tasks for tasks, seconds in stages.values())
        totals = (before + math.ceil(n / workers) * seed_s + select_s + (n - 1) * compare_s for n in SEEDS)
        print(f"{workers:7}", *(f"{total / 60:12.1f}" for total in totals))


if __name__ == "__main__":
    main()
