"""Every result of the paper, in its order."""

import sys

import bornagain
import complete_volumes
import direct_inversion
import local_minimum
import noise
import reduction
import rotation_series
import uniform_grid
from study import NotReproduced, Study

WORKFLOWS = (
    direct_inversion,
    complete_volumes,
    reduction,
    rotation_series,
    noise,
    uniform_grid,
    local_minimum,
    bornagain,
)

if __name__ == "__main__":
    study, misses = Study(__doc__), []
    for workflow in WORKFLOWS:
        try:
            workflow.main(study)
        except NotReproduced as miss:
            misses.append(str(miss))
    sys.exit("\n".join(misses) or None)
