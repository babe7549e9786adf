"""Reconstruction from noise-free rotation series: two incident angles, or one over the critical angle."""

from functools import partial

from reconstruction import draw, first_good, from_series, scored
from study import Study

ANGLES = {"0.14° and 0.16°": (0.14, 0.16), "0.26°": (0.26,)}
PAPER = {"porous_medium": (0.05, 0.05), "siemens_star": (0.08, 0.06)}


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
    for subject, row in results.items():
        draw(study, subject, "rotation_series", row)
    errors = [result["error"] for result in results[study.porous_medium].values()]
    study.require(max(errors) < 0.2, "rotation series give the porous medium")


if __name__ == "__main__":
    main(Study(__doc__))
