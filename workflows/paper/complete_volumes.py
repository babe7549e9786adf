"""Reconstruction from complete diffraction volumes: the paper's five cases of incident angles."""

from functools import partial

import numpy as np
import pictures
from reconstruction import CASES, draw, first_good, from_complete_volumes, scored
from study import Result, Study, Subject, incidence

from cssi_dask.analysis.alignment import relative_error

PAPER = {"porous_medium": (0.29, 0.18, 0.03, 0.90, 0.03), "siemens_star": (0.06, 0.05, 0.03, 0.84, 0.03)}
DARK_BELOW = 0.5


def run(study: Study, subject: Subject, case: int) -> Result:
    with_seed = partial(from_complete_volumes, study, subject, case)
    return with_seed(0) if case == 4 else first_good(with_seed)  # Case 4 lacks data, and no seed mends that.


def by_layers(subject: Subject, results: dict[int, Result], case: int) -> list[str]:
    """The error in the layers that this case's interference function leaves dark, and in the others."""
    dark = np.abs(incidence(*CASES[case]).interference(subject.grid.z_nm)) < DARK_BELOW
    errors = [
        f"{relative_error(results[number]['density'][layers], subject.density[layers]):.3f}"
        if subject.density[layers].any()
        else "none"
        for number, layers in ((case, dark), (case, ~dark), (5, dark))
    ]
    return [subject.title, str(case), *errors]


def main(study: Study) -> None:
    results = {s: {case: run(study, s, case) for case in CASES} for s in study.specimens}
    study.table(
        "Relative error of the density from complete volumes (the paper's)",
        ["Specimen", *(f"{case}: " + ", ".join(f"{a}°" for a in angles) for case, angles in CASES.items())],
        [[s.title, *map(scored, row.values(), PAPER[s.name])] for s, row in results.items()],
    )
    study.table(
        f"Where cases 1 and 2 fail: the error in layers with an interference function under {DARK_BELOW}",
        ["Specimen", "Case", "Dark layers", "Other layers", "The dark layers in case 5"],
        [by_layers(subject, row, case) for subject, row in results.items() for case in (1, 2)],
    )
    study.table(
        "Whether cases 3 and 5 have settled",
        ["Specimen", "Case", "Error after each of the last four cycles"],
        [
            [subject.title, str(case), ", ".join(f"{error:.3f}" for error in row[case]["errors"][-4:])]
            for subject, row in results.items()
            for case in (3, 5)
        ],
    )
    for subject, row in results.items():
        draw(study, subject, "complete_volumes", {f"case {case}": result for case, result in row.items()})
        angles = sorted({angle for angles in CASES.values() for angle in angles})
        study.save(pictures.reflections(subject, angles), f"reflections_{subject.name}")
    error = {case: result["error"] for case, result in results[study.porous_medium].items()}
    study.require(max(error[3], error[5]) < 0.1, "cases 3 and 5 give the porous medium")
    study.require(error[4] > 0.5, "case 4 fails")


if __name__ == "__main__":
    main(Study(__doc__))
