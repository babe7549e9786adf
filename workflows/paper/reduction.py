"""Noise-free rotation series reduced to the staggered grid, against the exact intensity."""

import pictures
from series import reduced, reduced_volume
from study import Study, beside, incidence

from cssi_dask.simulation.volumes import complete_volume

ANGLES = (0.14, 0.16, 0.26)
PAPER = {"porous_medium": (1.5e-5, 9.2e-6, 1.4e-4), "siemens_star": (7.5e-5, 5.1e-5, 6.0e-5)}


def main(study: Study) -> None:
    results = {s: [reduced(study, s, angle) for angle in ANGLES] for s in study.specimens}
    errors = {subject: [result["volume_error"] for result in row] for subject, row in results.items()}
    study.table(
        "Relative error of the reduced volume, over measured voxels (the paper's)",
        ["Specimen", *(f"{angle}°" for angle in ANGLES)],
        [[subject.title, *map(beside, row, PAPER[subject.name])] for subject, row in errors.items()],
    )
    for subject, row in results.items():
        volumes, images = {}, {}
        for angle, result in zip(ANGLES, row, strict=True):
            volumes[f"exact, {angle}°"] = complete_volume(subject.voxels, incidence(angle), subject.grid)
            volumes[f"reduced, {angle}°"] = reduced_volume(study, subject, angle)
            images[f"{angle}°"] = result["noisy_image"]
        study.save(pictures.intensities(f"{subject.title}: first frame", [images]), f"frames_{subject.name}")
        study.save(pictures.volume_slices(subject.title, volumes), f"reduction_{subject.name}")
    study.require(max(map(max, errors.values())) < 1e-3, "reduction recovers the intensity")


if __name__ == "__main__":
    main(Study(__doc__))
