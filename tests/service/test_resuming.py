"""Whatever befalls a run, it ends with the result of an undisturbed one, to the last bit."""

import resource
import shutil

import pytest

import cssi_dask
from cssi_dask.pipeline import repair
from workflows.soak import FRAMES, Round, outcome, small_job


@pytest.fixture(scope="module")
def job(client, tmp_path_factory):
    return small_job(tmp_path_factory.mktemp("job"), client, recipe="paper", cycles=6, seeds=2)


@pytest.fixture(scope="module")
def undisturbed(client, job, tmp_path_factory):
    output = tmp_path_factory.mktemp("undisturbed") / "out"
    cssi_dask.run(job, output=output, client=client, until="reconstruct")
    return output


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 4
    file.write_bytes(data)


def test_sigkill_of_workers_and_of_the_driver(job, undisturbed, tmp_path):
    victims = {"import": "worker", "reduce": "driver", "solve": "worker", "reconstruct": "driver"}
    with Round(job, tmp_path / "round", served=False) as disturbed:
        killed = [
            disturbed.kill(victim, lambda workers: workers[0])
            for stage, victim in victims.items()
            if disturbed.wait_until_under_way(stage)
        ]
        found = disturbed.finish()
    assert len(killed) >= 3  # A busy machine may miss one short stage.
    assert found["frames summed"] == FRAMES
    assert found == outcome(undisturbed)
    assert disturbed.log().count("import: 0%") == 1


def test_every_damaged_store_is_named_and_made_again(client, job, undisturbed, tmp_path):
    output = shutil.copytree(undisturbed, tmp_path / "out")
    flipped = ["series/0.zarr/frames", "reduced/0.zarr/intensity", "result.zarr/density"]
    for array in flipped:
        flip_a_bit(next((output / array).glob("c*")))
    next((output / "seeds/1.zarr/density").glob("c*")).unlink()
    (output / "mine.zarr").mkdir()
    kept = (output / "seeds/0.zarr/zarr.json").stat().st_mtime_ns

    warnings = "".join(cssi_dask.run(job, output=output, client=client, until="reconstruct")["warnings"])
    for store in ("series/0.zarr", "reduced/0.zarr", "result.zarr", "seeds/1.zarr"):
        assert f"{output / store} is damaged" in warnings
    assert outcome(output) == outcome(undisturbed)
    assert (output / "seeds/0.zarr/zarr.json").stat().st_mtime_ns == kept
    assert (output / "mine.zarr").exists()


def test_damage_that_a_task_meets_is_mended_in_the_same_run(client, job, undisturbed, tmp_path, monkeypatch):
    monkeypatch.setattr(repair, "_CHECKED_ON_RESUME_BYTES", 0)
    output = shutil.copytree(undisturbed, tmp_path / "out")
    flip_a_bit(next((output / "series/0.zarr/frames").glob("c*")))
    shutil.rmtree(output / "reduced")
    summary = cssi_dask.run(job, output=output, client=client, until="reconstruct")
    assert any("series/0.zarr is damaged" in warning for warning in summary["warnings"])
    assert outcome(output) == outcome(undisturbed)


def test_a_failed_write_is_explained_and_the_job_resumes(client, job, undisturbed, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    output = tmp_path / "out"
    cssi_dask.run(job, output=output, client=client, until="import")
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(cssi_dask.CssiError, match=r"Cannot write to .*Free some space"):
            cssi_dask.run(job, output=output, client=client)
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
    assert "Free some space" in cssi_dask.status(output)["error"]
    cssi_dask.run(job, output=output, client=client, until="reconstruct")
    assert outcome(output) == outcome(undisturbed)


def test_workers_that_live_less_than_a_seed_finish_it(client, job, tmp_path):
    job = job | {"reconstruction": job["reconstruction"] | {"seeds": 1, "cycles": 60}}
    cssi_dask.run(job, output=tmp_path / "brief", client=client, until="reduce")
    shutil.copytree(tmp_path / "brief", tmp_path / "long")
    cssi_dask.run(job, output=tmp_path / "long", client=client, until="reconstruct")

    cluster = {"workers": 1, "worker_lifetime_s": 1.5}
    cssi_dask.run(job | {"cluster": cluster}, output=tmp_path / "brief", until="reconstruct")
    assert (tmp_path / "brief/logs/workers.log").read_text().count("lifetime-reached") >= 2
    assert outcome(tmp_path / "brief") == outcome(tmp_path / "long")
