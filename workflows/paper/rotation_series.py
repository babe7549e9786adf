"""Reconstruction from noise-free rotation series: two incident angles, or one over the critical angle."""

from functools import partial

import numpy as np
from reconstruction import draw, first_good, from_series, scored
from study import Result, Study, Subject

ANGLES = {"0.14° and 0.16°": (0.14, 0.16), "0.26°": (0.26,)}
PAPER = {"porous_medium": (0.05, 0.05), "siemens_star": (0.08, 0.06)}


def by_band(subject: Subject, result: Result) -> list[str]:
    """The error inside and outside the disc of q_par that a turning detector reaches, and the truth outside.

    All are relative to the whole truth, so the first two add in squares to the error.
    """
    q = np.fft.fftfreq(subject.grid.width)
    corners = np.hypot(q[:, None], q) > 0.5
    truth, error = np.fft.fft2([subject.density, result["density"] - subject.density])
    parts = error * ~corners, error * corners, truth * corners
    return [f"{np.linalg.norm(part) / np.linalg.norm(truth):.3f}" for part in parts]


def main(study: Study) -> None:
    results = {
        subject: {
            name: first_good(partial(from_series, study, subject, angles, None))
            for name, angles in ANGLES.items()
        }
        for subject in study.specimens
    }
    study.table(
        "Relative error of the density from rotation series (the paper's)",
        ["Specimen", *ANGLES],
        [
            [subject.title, *map(scored, row.values(), PAPER[subject.name])]
            for subject, row in results.items()
        ],
    )
    study.table(
        "Where that error lies: the corners of the plane of q_par are never measured",
        ["Specimen", "Angles", "Error in the disc", "Error in the corners", "The truth in the corners"],
        [[s.title, name, *by_band(s, found)] for s, row in results.items() for name, found in row.items()],
    )
    for subject, row in results.items():
        draw(study, subject, "rotation_series", row)
    errors = [result["error"] for result in results[study.porous_medium].values()]
    study.require(max(errors) < 0.2, "rotation series give the porous medium")


if __name__ == "__main__":
    main(Study(__doc__))
