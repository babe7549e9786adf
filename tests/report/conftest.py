import numpy as np
import pytest

import cssi_dask
from tests.jobs import measured_job


@pytest.fixture(scope="session")
def flawed(client, tiny_frames, tmp_path_factory):
    """The output of one seed, with frame 17 dim and frame 50 empty. Its folder and file are named in HTML."""
    output = tmp_path_factory.mktemp("flawed") / "<img src=x onerror=alert(1)>&amp;"
    frames, file = tiny_frames.astype(float), output.with_name(f"{output.name}.npy")
    frames[17], frames[50] = 0.6 * frames[17], np.nan
    np.save(file, frames)
    cssi_dask.run(measured_job(file, reconstruction={"seeds": 1}), output=output, client=client)
    return output
