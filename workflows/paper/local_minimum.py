"""The 180-degree local minimum: several seeds on the porous medium of case 2 (section S6)."""

from reconstruction import draw, from_complete_volumes
from study import Study

MOST_SEEDS = 8
PAPER_RATIO = 29


def main(study: Study) -> None:
    subject, results, turned = study.porous_medium, [], set()
    for seed in range(MOST_SEEDS):  # Until both orientations have been seen.
        results.append(result := from_complete_volumes(study, subject, 2, seed))
        turned.add(bool(result["turned_error"] < result["error"]))
        if len(turned) == 2:
            break
    best = min(results, key=lambda result: result["intensity_residual"])
    study.table(
        f"Seeds at 0.16° (the paper's trapped seed has {PAPER_RATIO} times the residual of its good one)",
        ["Seed", "Error", "Error once turned by 180°", "Intensity residual", "Over the best"],
        [
            [
                str(result["seed"]),
                f"{result['error']:.3f}",
                f"{result['turned_error']:.3f}",
                f"{result['intensity_residual']:.1e}",
                f"{result['intensity_residual'] / best['intensity_residual']:.1f}",
            ]
            for result in results
        ],
    )
    draw(study, subject, "local_minimum", {f"seed {result['seed']}": result for result in results})
    study.require(len(turned) == 2, "some seeds end turned, and some do not")


if __name__ == "__main__":
    main(Study(__doc__))
