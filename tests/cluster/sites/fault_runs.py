"""Run a small job over several hosts again and again, with random faults, and compare with a calm run.

    python -m tests.cluster.sites.fault_runs --runs 100

`cssi scheduler`, three of `cssi worker` and the driver each have a host. A fault strikes in the middle of a
stage, as a worker is about to put a file in place. Every other run is in a folder that lags as NFS does,
and every fifth has half-series.
"""

import argparse
import json
import random
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

from cssi_dask.errors import CssiError
from cssi_dask.storage.zarr_store import Store
from tests.cluster.sites.hosts import network, signal_family
from tests.jobs import least_job
from workflows.soak import CSSI, wait_until

NODES = ("node1", "node2", "node3")
FAULTS = (
    "blip",
    "cut",
    "pause",
    "hang",
    "loss",
    "skew",
    "full disk",
    "cut driver",
    "kill driver",
    "kill worker",
)
HALVES = {"reconstruction": {"seeds": 1, "half_series": True}}
#: The tables of a job whose seeds race and whose geometry is fitted. It takes far longer.
CALIBRATED = {
    "reconstruction": {"recipe": "default", "seeds": 3, "noise_refinement": False},
    "calibration": {"fit": ["center"]},
}
#: A run that takes longer has hung.
PATIENCE_S = 400
#: Dask's own limits are 30 s and 5 minutes. These are shorter only to save time; it allows no less than 11 s.
_IMPATIENT = {
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "11s",
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s",
}
#: Three idle workers would otherwise cost more than the jobs.
_THRIFTY = {
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "10s",
    "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING_INTERVAL": "2s",
}


class Cluster:
    """A standing cluster on several hosts, and a login host that drives jobs on it."""

    def __init__(self, hosts, folder):
        self.hosts, self.folder, self.traps = hosts, folder, folder / "traps"
        self.traps.mkdir()
        for host in hosts.values():
            host.environment |= _IMPATIENT | _THRIFTY | {"TRAP_FOLDER": self.traps}
        self.keys, self.address = folder / "keys", f"tls://{hosts['head'].address}:8786"
        self._start("head", *CSSI, "scheduler", "--keys", self.keys, "--host", hosts["head"].address)
        self.login = self._start(
            "login", sys.executable, "-m", "tests.cluster.sites.forking_driver", stdout=subprocess.PIPE
        )
        wait_until(lambda: "Scheduler at tls" in (folder / "head.log").read_text())
        hosts["node3"].skew_clock(-3600)  # It joins with a certificate that was made an hour in its future.
        preload = ("env", "DASK_DISTRIBUTED__WORKER__PRELOAD=['tests.cluster.sites.trap']")
        self._worker = [*preload, *CSSI, "worker", self.address, "--keys", self.keys, "--memory-gb", "2"]
        self.workers = {name: self._start(name, *self._worker) for name in NODES}
        certificate, key = str(self.keys / "cert.pem"), str(self.keys / "key.pem")
        self.table = {"kind": "scheduler", "address": self.address, "checkpoint_every_s": 0.5}
        self.table |= {"tls_ca_file": certificate, "tls_cert": certificate, "tls_key": key}
        self.settle()
        hosts["node3"].skew_clock(0)

    def _start(self, name, *command, stdout=None):
        with (self.folder / f"{name}.log").open("a") as log:
            return self.hosts[name].start(*command, stdin=subprocess.PIPE, stdout=stdout or log, stderr=log)

    def ask(self, **request):
        self.login.stdin.write(json.dumps(request).encode() + b"\n")
        self.login.stdin.flush()

    def answer(self, timeout_s):
        if select.select([self.login.stdout], [], [], timeout_s)[0]:
            return json.loads(self.login.stdout.readline())
        return None

    def settle(self):
        """Wait until every worker is back, and none is still at a task."""

        def idle():
            for name, worker in self.workers.items():
                if worker.poll() is not None:  # One that the scheduler gave up on may leave for good.
                    self.workers[name] = self._start(name, *self._worker)
            self.ask(cluster=self.table)
            return len(self.answer(PATIENCE_S).get("idle", ())) == len(NODES) or time.sleep(2)

        wait_until(idle)

    def plan(self, stage, of_a_store=0.6, of_a_file=0.1):
        """Have a worker stop in this stage, with these chances at each rename."""
        (self.traps / f"planned {stage}").write_text(f"{stage} {of_a_store} {of_a_file}")

    def sprung(self):
        """The file that holds a worker until it is removed, with the stage, the host and the process."""
        for file in self.traps.glob("sprung *"):
            _, stage, name, pid = file.name.split()
            return file, stage, name, int(pid)
        return None

    def job(self, output, **tables):
        """The least job that reads frames from a file, sums them in two tasks and saves checkpoints."""
        reduction = {"frames_per_task": 12, "max_iterations": 3}
        tables = {"reconstruction": {"seeds": 2}, "reduction": reduction} | tables
        job = least_job(output=str(output), cluster=self.table, **tables)
        frames = self.hosts.shared / "frames.npy"
        if not self.hosts.outside(frames).exists():
            self.ask(job=job | {"output": str(self.hosts.shared / "simulated")}, until="simulate")
            assert (said := self.answer(PATIENCE_S))["end"] == "done", said
            series = Store(self.hosts.outside(self.hosts.shared / "simulated/series/0.zarr"))
            np.save(self.hosts.outside(frames), series.read("frames").astype(np.int32))
        del job["simulation"]
        job["series"] = [job["series"][0] | {"frames": str(frames)}]
        return job

    def outcome(self, output):
        """Every value in every store, which must all be whole, and what the summary says of them."""
        output, found = self.hosts.outside(output), {}
        for pattern in (
            "*.zarr",
            "series/*.zarr",
            "reduced/*.zarr",
            "seeds/*.zarr",
            "halves/*/*/*.zarr",
        ):
            for path in (path for path in output.glob(pattern) if not path.name.startswith(".")):
                Store(path)
                with xr.open_zarr(path, consolidated=False, chunks=None) as store:
                    values = {name: array.values.tobytes() for name, array in store.variables.items()}
                found[str(path.relative_to(output))] = values
        summary = json.loads((output / "summary.json").read_text())
        return found | {key: summary[key] for key in ("state", "seeds", "resolution", "verdict")}


class Run:
    """One job through its faults. `plan` has the fault for each of some stages."""

    def __init__(self, cluster, job, plan, chance):
        self.cluster, self.job, self.plan, self.chance = cluster, job, plan, chance
        self.struck, self.stops, self._cures = [], [], []

    def finish(self):
        """Run the job until it is done, as a user would, and then let every late worker return."""
        cluster, said = self.cluster, {"end": None}
        for stage in self.plan:
            cluster.plan(stage)
        try:
            while (said := self._attempt())["end"] != "done":
                self.stops.append(said.get("message", "the driver was killed"))
                assert said["end"] in ("error", "killed"), f"{said['message']} after {self.struck}"
                assert len(self.stops) <= len(self.struck), f"it stopped with no new fault: {self.stops}"
                self._cure(lambda _, fault: fault in ("full disk", "loss", "cut driver"))
        finally:
            if said["end"] == "hangs":
                cluster.login.children()[0].kill()
                cluster.answer(PATIENCE_S)
            for file in cluster.traps.iterdir():
                file.unlink()
            self._cure(lambda *_: True)
        cluster.settle()
        return said

    def _attempt(self):
        self.cluster.ask(job=self.job)
        deadline = time.monotonic() + PATIENCE_S
        while not (said := self.cluster.answer(0.2)):
            if time.monotonic() > deadline:
                return {"end": "hangs", "message": "it hangs"}
            self._cure(lambda due, _: due < time.monotonic())
            if sprung := self.cluster.sprung():
                file, stage, name, pid = sprung
                self.struck.append((stage, self.plan[stage]))
                self._strike(self.plan[stage], name, pid)
                file.unlink()
        return said

    def _cure(self, is_due):
        for each in [each for each in self._cures if is_due(*each[:2])]:
            self._cures.remove(each)
            each[2]()

    def _strike(self, fault, name, pid):
        hosts, chance, worker = self.cluster.hosts, self.chance, self.cluster.workers[name]

        def later(least_s, most_s, cure):
            self._cures.append((time.monotonic() + chance.uniform(least_s, most_s), fault, cure))

        if fault in ("blip", "cut"):  # Too short for Dask to notice, or long enough.
            hosts[name].drop_packets(100)
            later(*((1, 5) if fault == "blip" else (13, 20)), lambda: hosts[name].drop_packets(0))
        elif fault == "cut driver":
            hosts["login"].drop_packets(100)
            later(8, 16, lambda: hosts["login"].drop_packets(0))
        elif fault == "pause":  # The whole host, disk and all. It then goes on from where it was.
            hosts[name].drop_packets(100)
            signal_family(worker, signal.SIGSTOP)
            later(12, 25, lambda: (hosts[name].drop_packets(0), signal_family(worker, signal.SIGCONT)))
        elif fault == "hang":  # Its connections stay open.
            signal_family(worker, signal.SIGSTOP)
            later(5, 35, lambda: signal_family(worker, signal.SIGCONT))
        elif fault == "loss":
            host = hosts[chance.choice([name, name, "head", "login"])]
            host.drop_packets(chance.choice([5, 15, 30]))
            later(3, 12, lambda: host.drop_packets(0))
        elif fault == "skew":
            host = hosts[chance.choice([name, name, "head", "login"])]
            host.skew_clock(chance.choice([-3600, -120, 120, 3600]))
            later(5, 30, lambda: host.skew_clock(0))
        elif fault == "full disk":
            hosts.fill_disk(True)
            later(1, 10, lambda: hosts.fill_disk(False))
        else:
            with suppress(psutil.NoSuchProcess, IndexError):
                (psutil.Process(pid) if fault == "kill worker" else self.cluster.login.children()[0]).kill()


@contextmanager
def standing_cluster(folder, lag_s=1):
    with network(folder, ("head", "login", *NODES, "outsider"), lag_s) as hosts:
        yield Cluster(hosts, folder)


class Campaign:
    """Seeded runs on one cluster. The seed fixes the faults, but not the moments at which they strike."""

    def __init__(self, cluster, tables=None):
        self.cluster, self.tables, self.counts = cluster, tables or {}, Counter()
        output = cluster.hosts.shared / "calm"
        shutil.rmtree(cluster.hosts.outside(output), ignore_errors=True)
        self.stages = Run(cluster, cluster.job(output, **self.tables), {}, None).finish()["stages"]
        self.expected = cluster.outcome(output)
        assert ("fsc" in self.expected["resolution"]) == (tables == HALVES)

    def run(self, seed, plan=None):
        """Raises `AssertionError` unless the run ends in the undisturbed answer. Returns a line about it."""
        cluster, chance, started = self.cluster, random.Random(seed), time.monotonic()
        output = cluster.hosts.shared / ("lagging" if seed % 2 else "") / f"run{seed}"
        stages = chance.sample(self.stages, chance.randint(1, 3))
        run = Run(
            cluster,
            cluster.job(output, **self.tables),
            plan or {s: chance.choice(FAULTS) for s in stages},
            chance,
        )
        while not run.struck:  # Each trap may miss.
            shutil.rmtree(cluster.hosts.outside(output), ignore_errors=True)
            warnings = run.finish()["warnings"]
        found = cluster.outcome(output)
        differing = [
            key for key in self.expected.keys() | found.keys() if found.get(key) != self.expected.get(key)
        ]
        assert not differing, f"run {seed}: {differing} differ after {run.struck}"
        assert not [each for each in warnings if "made again" in each], (
            f"run {seed} spoiled a store: {warnings}"
        )
        shutil.rmtree(cluster.hosts.outside(output))
        self.counts.update(run.struck)
        return (
            f"run {seed}: same in {time.monotonic() - started:.0f} s, after {run.struck}; stops: {run.stops}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--calibrated", action="store_true", help="race the seeds and fit the geometry")
    options, failures = parser.parse_args(), 0
    with (
        tempfile.TemporaryDirectory(prefix="cssi-hosts-") as scratch,
        standing_cluster(Path(scratch)) as cluster,
    ):
        kinds = [CALIBRATED] if options.calibrated else [None, HALVES]
        campaigns = [Campaign(cluster, tables) for tables in kinds]
        for seed in range(options.first_seed, options.first_seed + options.runs):
            try:
                print(campaigns[0 if seed % 5 else -1].run(seed), flush=True)
            except (AssertionError, CssiError) as error:
                failures += 1
                print(f"run {seed}: FAILED: {error}", flush=True)
                cluster.settle()
    print(f"\n{'':12}", *(f"{fault:>12}" for fault in FAULTS))
    counts = sum((campaign.counts for campaign in campaigns), Counter())
    for stage in campaigns[-1].stages:
        print(f"{stage:12}", *(f"{counts[stage, fault]:12}" for fault in FAULTS))
    print(f"{options.runs - failures} of {options.runs} runs ended in the undisturbed answer.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
