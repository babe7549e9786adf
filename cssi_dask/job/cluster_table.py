"""The `[cluster]` table, and the site profiles that keep its settings apart from the science."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from cssi_dask.errors import InputError
from cssi_dask.job.validation import AnchoredPath, Table, folder_of, read_toml, validate
from cssi_dask.paths import expanded

BATCH_KINDS = ("slurm", "pbs", "lsf", "sge", "htcondor")
MAX_WORKERS = 10_000
DEFAULT_CHECKPOINT_S = 60.0
DEFAULT_WALLTIME = "01:00:00"

_BATCH_KEYS = (
    "account", "queue", "walltime", "interface", "host", "prologue", "directives", "python",
    "min_workers", "workers_per_job", "driver", "driver_walltime", "driver_memory_gb",
)  # fmt: skip
_SCHEDULER_KEYS = ("address", "tls_ca_file", "tls_cert", "tls_key")


def walltime_seconds(walltime: str) -> int:
    """Read `[DAYS-]HH:MM:SS`. Shorter forms are refused: Slurm and LSF disagree on what `10:30` means."""
    match = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):([0-5]\d):([0-5]\d)", walltime)
    if match is None:
        raise ValueError(f'write the time as "HH:MM:SS" or "DAYS-HH:MM:SS", not {walltime!r}')
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _check_walltime(walltime: str) -> str:
    if walltime_seconds(walltime) < 60:
        raise ValueError("batch systems need a walltime of at least one minute")
    return walltime


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.,:@/+-]*", name):
        raise ValueError(f"{name!r} is not a name: use letters, digits and . , : @ / + - _ only")
    return name


def _check_line(line: str) -> str:
    if re.search(r"[\n\r\0]", line):
        raise ValueError("give each line as an item of its own")
    return line


def _check_address(address: str) -> str:
    match = re.fullmatch(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", address)
    if match is None or not 0 < int(match[1]) < 2**16:
        raise ValueError(f'write it as "tls://HOST:PORT" or "tcp://HOST:PORT", not {address!r}')
    return address


_Name = Annotated[str, AfterValidator(_check_name)]
_Line = Annotated[str, AfterValidator(_check_line)]
_Walltime = Annotated[str, AfterValidator(_check_walltime)]
_Count = Annotated[int, Field(ge=1, le=MAX_WORKERS)]
_Gigabytes = Annotated[float, Field(gt=0, le=1e5)]


class _ClusterKeys(Table):
    """What a profile may set. A key left at None is chosen to suit the machine and the job."""

    kind: Literal["local", "scheduler", "slurm", "pbs", "lsf", "sge", "htcondor"] = "local"
    workers: _Count | None = None
    worker_memory_gb: _Gigabytes | None = None
    worker_lifetime_s: Annotated[float, Field(ge=1)] | None = None
    checkpoint_every_s: Annotated[float, Field(ge=0)] = DEFAULT_CHECKPOINT_S
    tls: bool = True
    dashboard: bool = False

    address: Annotated[str, AfterValidator(_check_address)] | None = None
    tls_ca_file: AnchoredPath | None = None
    tls_cert: AnchoredPath | None = None
    tls_key: AnchoredPath | None = None

    account: _Name | None = None
    queue: _Name | None = None
    walltime: _Walltime | None = None
    interface: _Name | None = None
    host: _Name | None = None
    prologue: tuple[str, ...] | None = None
    directives: tuple[_Line, ...] | None = None
    python: _Line | None = None
    min_workers: Annotated[int, Field(ge=0, le=MAX_WORKERS)] | None = None
    workers_per_job: _Count | None = None
    driver: Literal["detached", "batch"] | None = None
    driver_walltime: _Walltime | None = None
    driver_memory_gb: _Gigabytes | None = None


class ClusterTable(_ClusterKeys):
    """Where a job runs. The keys of `profile` are read first, and those given here replace them."""

    profile: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_from_profile(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, dict) or not isinstance(data.get("profile"), str):
            return data
        path = _find_profile(data["profile"], folder_of(info))
        keys = read_toml(path)
        if list(keys) == ["cluster"]:  # The table was copied from a job file, heading and all.
            keys = keys["cluster"]
        if not keys:  # Or a failed copy would run the job on the login node.
            raise InputError(f"The profile {path} is empty. Give it at least a `kind`.")
        site = validate(_ClusterKeys, keys, str(path)).model_dump(exclude_unset=True)
        merged = {**site, **data, "profile": str(path)}
        if "kind" not in merged and (
            key := next((k for k in site if k in _BATCH_KEYS + _SCHEDULER_KEYS), None)
        ):
            raise InputError(
                f"The profile {path} sets {key} and no `kind`. Say which kind of cluster it is for."
            )
        return merged

    @model_validator(mode="after")
    def _check_keys_suit_kind(self) -> Self:
        unused = () if self.kind in BATCH_KINDS else _BATCH_KEYS
        others = ("worker_memory_gb", "worker_lifetime_s") if self.kind == "scheduler" else _SCHEDULER_KEYS
        for key in (*unused, *others):
            if getattr(self, key) is not None:
                cure = ', or set kind = "scheduler"' if key in _SCHEDULER_KEYS else ", or change kind"
                raise ValueError(f'{key} has no effect with kind = "{self.kind}". Remove it{cure}')
        if self.kind == "scheduler":
            self._check_scheduler()
        if self.interface and self.host:
            raise ValueError("give interface or host, not both")
        if self.kind == "htcondor" and (self.queue or any("=" not in line for line in self.directives or ())):
            raise ValueError('HTCondor takes no queue, and its directives are written "key = value"')
        if self.driver == "batch" and self.kind != "slurm":
            raise ValueError('driver = "batch" needs kind = "slurm". Use driver = "detached"')
        if self.workers and (self.min_workers or 0) > self.workers:
            raise ValueError(f"min_workers is above workers ({self.workers}). Lower it")
        return self

    def _check_scheduler(self) -> None:
        if self.address is None:
            raise ValueError('kind = "scheduler" needs an address, such as "tls://HOST:8786"')
        if (self.tls_ca_file is None) != (self.tls_cert is None) or (self.tls_key and not self.tls_cert):
            raise ValueError("give tls_ca_file and tls_cert together, and tls_key unless tls_cert holds it")
        if self.tls_cert and self.address.startswith("tcp://"):
            raise ValueError("certificates are given, so address must start with tls://")


def profile_folders() -> list[Path]:
    """Where a profile is looked for by name, in order."""
    listed = [Path(part) for part in os.environ.get("CSSI_PROFILES", "").split(os.pathsep) if part]
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    return [*listed, config / "cssi" / "profiles", Path("/etc/cssi/profiles")]


def _find_profile(name: str, folder: Path) -> Path:
    if name.endswith(".toml") or os.sep in name:
        return folder / expanded(name)
    folders = profile_folders()
    found = {path.stem: path for place in reversed(folders) for path in sorted(place.glob("*.toml"))}
    if name not in found:
        choice = f"The profiles are {', '.join(sorted(found))}. " if found else ""
        raise InputError(
            f"There is no cluster profile {name!r}. {choice}"
            f"To add it, save {name}.toml in {' or '.join(map(str, folders))}."
        )
    return found[name].absolute()
