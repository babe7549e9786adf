"""Rotation series at 0.26 degrees with shot noise: filtered images, reduced volumes and densities."""

import numpy as np
import pictures
from reconstruction import draw, from_series
from series import reduced, reduced_volume
from study import Study, beside

PHOTONS = (5000, 500, 50, 5, 0.5)
PAPER = {
    "porous_medium": {
        "noisy_error": (5.6e-4, 1.8e-3, 5.6e-3, 1.7e-2, 5.6e-2),
        "filtered_error": (1.6e-4, 1.7e-4, 1.9e-4, 3.9e-4, 1.1e-3),
        "volume_error": (1.4e-4, 1.9e-4, 4.4e-4, 1.3e-3, 4.0e-3),
        "error": (0.05, 0.08, 0.16, 0.26, 0.57),
    },
    "siemens_star": {
        "noisy_error": (6.7e-4, 2.1e-3, 6.7e-3, 2.1e-2, 6.7e-2),
        "filtered_error": (7.2e-5, 8.4e-5, 1.6e-4, 4.1e-4, 1.3e-3),
        "volume_error": (8.5e-5, 2.0e-4, 6.0e-4, 1.9e-3, 5.7e-3),
        "error": (0.07, 0.13, 0.26, 0.26, 0.78),
    },
}
QUANTITIES = {
    "noisy_error": "noisy images",
    "filtered_error": "filtered images",
    "volume_error": "reduced volume",
    "error": "density",
}


def main(study: Study) -> None:
    levels = slice(None, None, 4 if study.quick else 1)
    photons = PHOTONS[levels]
    results = {
        s: {n: {**reduced(study, s, 0.26, n), **from_series(study, s, (0.26,), n)} for n in photons}
        for s in study.specimens
    }
    study.table(
        "Relative errors by mean photons per pixel (the paper's)",
        ["Specimen", "Error of", *map(str, photons)],
        [
            [s.title, name, *map(beside, (r[key] for r in row.values()), PAPER[s.name][key][levels])]
            for s, row in results.items()
            for key, name in QUANTITIES.items()
        ],
    )
    for subject, row in results.items():
        noisy = {
            f"{n} photons": np.where(r["noisy_image"] > 0, r["noisy_image"], np.nan) for n, r in row.items()
        }
        filtered = {f"{n}, filtered": result["filtered_image"] for n, result in row.items()}
        volumes = {f"{n} photons": reduced_volume(study, subject, 0.26, n) for n in photons}
        title = f"{subject.title}: first frame, grey where no photon fell"
        study.save(pictures.intensities(title, [noisy, filtered]), f"noise_frames_{subject.name}")
        study.save(pictures.volume_slices(subject.title, volumes), f"noise_volumes_{subject.name}")
        draw(study, subject, "noise", {f"{n} photons": result for n, result in row.items()})
    for row in results.values():
        study.require(
            all(r["filtered_error"] < r["noisy_error"] / 2 for r in row.values()), "filtering removes noise"
        )
        study.require(row[5000]["error"] < row[0.5]["error"], "more photons give a better density")


if __name__ == "__main__":
    main(Study(__doc__))
