from pathlib import Path

import pytest

from cssi_dask.errors import InputError
from cssi_dask.job.cluster_table import BATCH_KINDS, ClusterTable, walltime_seconds
from cssi_dask.job.validation import validate

EXAMPLES = sorted((Path(__file__).parents[2] / "deploy" / "profiles").glob("*.toml"))


@pytest.fixture
def profiles(tmp_path, monkeypatch):
    monkeypatch.setenv("CSSI_PROFILES", str(tmp_path))
    (tmp_path / "site.toml").write_text('kind = "slurm"\naccount = "beam"\nworkers = 50\n')
    return tmp_path


def test_the_job_overrides_its_profile(profiles):
    table = validate(ClusterTable, {"profile": "site", "workers": 4}, "job.toml")
    assert (table.kind, table.account, table.workers) == ("slurm", "beam", 4)
    assert validate(ClusterTable, table.model_dump(exclude_none=True), "elsewhere/job.toml") == table


def test_paths_in_a_profile_start_from_the_profile(profiles):
    keys = 'kind = "scheduler"\naddress = "tls://head:8786"\ntls_ca_file = "ca.pem"\ntls_cert = "me.pem"'
    (profiles / "shared.toml").write_text(f"[cluster]\n{keys}")
    assert validate(ClusterTable, {"profile": "shared"}, "/jobs/job.toml").tls_cert == profiles / "me.pem"


def test_a_fault_in_a_profile_names_the_profile(profiles):
    (profiles / "bad.toml").write_text('acount = "beam"')
    with pytest.raises(InputError, match=r"bad\.toml: unknown key acount. Did you mean account"):
        validate(ClusterTable, {"profile": "bad"}, "job.toml")
    with pytest.raises(InputError, match=r"no cluster profile 'sight'.*bad, site"):
        validate(ClusterTable, {"profile": "sight"}, "job.toml")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"workers": 0}, "workers should be greater"),
        ({"address": "tcp://head:8786"}, 'set kind = "scheduler"'),
        ({"account": "beam"}, "account has no effect"),
        ({"kind": "scheduler"}, "needs an address"),
        ({"kind": "scheduler", "address": "head"}, "HOST:PORT"),
        ({"kind": "scheduler", "address": "head:1", "tls_cert": "a.pem"}, "together"),
        ({"kind": "slurm", "walltime": "10:30"}, "HH:MM:SS"),
        ({"kind": "slurm", "account": "a\nrm x"}, "is not a name"),
        ({"kind": "slurm", "queue": "a b"}, "is not a name"),
        ({"kind": "slurm", "directives": ["-C gpu\nrm x"]}, "item of its own"),
        ({"kind": "slurm", "workers": 2, "min_workers": 3}, "min_workers is above"),
        ({"kind": "pbs", "driver": "batch"}, 'needs kind = "slurm"'),
    ],
)
def test_settings_that_cannot_work_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        validate(ClusterTable, keys, "job.toml")


def test_walltimes():
    assert walltime_seconds("01:02:03") == 3723
    assert walltime_seconds("2-00:00:00") == walltime_seconds("48:00:00") == 172_800


def test_there_is_a_valid_example_profile_for_every_kind():
    kinds = {validate(ClusterTable, {"profile": str(path)}, "job.toml").kind for path in EXAMPLES}
    assert kinds == {*BATCH_KINDS, "scheduler"}


def test_an_empty_profile_is_not_taken_for_a_local_cluster(tmp_path):
    (tmp_path / "site.toml").write_text("# Nothing was copied.\n")
    with pytest.raises(InputError, match=r"site\.toml is empty"):
        validate(ClusterTable, {"profile": "site.toml"}, str(tmp_path / "job.toml"))


def test_a_profile_that_lacks_its_kind_is_named_unless_the_job_gives_one(tmp_path):
    (path := tmp_path / "site.toml").write_text('account = "mine"')
    with pytest.raises(InputError, match=r"site\.toml sets account and no `kind`"):
        validate(ClusterTable, {"profile": str(path)}, "job.toml")
    assert validate(ClusterTable, {"profile": str(path), "kind": "slurm"}, "job.toml").account == "mine"
