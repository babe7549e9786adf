import numpy as np
import pytest

from tests.live.scans import batch_output


@pytest.fixture(scope="session")
def scan(tiny_frames):
    """Frames and their angles. These are uneven, so that frames given to the wrong ones would show."""
    chosen = np.sort(np.random.default_rng(0).choice(len(tiny_frames), 48, replace=False))
    return tiny_frames[chosen], 3.0 * chosen


@pytest.fixture(scope="session")
def batch(client, scan, tmp_path_factory):
    return batch_output(tmp_path_factory.mktemp("batch"), client, *scan)
