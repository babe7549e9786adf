"""Measure a job's geometry from the landmarks in its raw frames."""

import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from cssi_dask import notebook_display
from cssi_dask.calibration.landmarks import Measurement
from cssi_dask.experiment.alignment_findings import FORMATS, disagreement, misplaced
from cssi_dask.experiment.glimpse import Glimpse, measure_series
from cssi_dask.experiment.preparation import prepare
from cssi_dask.job.job_file import Job, load_job
from cssi_dask.physics.pose import QUANTITIES
from cssi_dask.physics.tilt import Tilt

if TYPE_CHECKING:
    from cssi_dask.report.plots.drawing import Figure

_MOST_FRAMES = 64


def align(job: str | os.PathLike[str] | dict[str, Any] | Job) -> "Alignment":
    """Measure the centre, the incident angle, the roll and the wobble of each series, and write nothing.

    Args:
        job: The path of a job file, its tables as a dictionary, or a `Job`. One frame in a series is enough.

    Returns:
        What was measured, with the corrected job keys and a picture.

    Raises:
        InputError: The job or its files cannot be used.
    """
    experiment = prepare(load_job(job))
    measured = [measure_series(experiment, series.number, _MOST_FRAMES) for series in experiment.series]
    return Alignment(experiment.job, *zip(*measured, strict=True))


@dataclass(frozen=True, eq=False)
class Alignment:
    """What `cssi align` prints and draws."""

    job: Job
    glimpses: tuple[Glimpse, ...]
    measurements: tuple[Measurement, ...]

    def _repr_html_(self) -> str:
        series = self.as_dict()["series"]
        rows = [(f"series {n}", text) for n, each in enumerate(series) for text in each["warnings"]]
        keys = notebook_display.folded("The keys as measured", self.corrected_keys())
        return notebook_display.card("Alignment", rows or [("ok", "No landmark contradicts the job.")], keys)

    def as_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON, with None for what the frames cannot tell.

        Angles are in degrees, and positions are [row, column] of the frames as saved.
        """
        return {"series": [self._series(number) for number in range(len(self.measurements))]}

    def _series(self, number: int) -> dict[str, Any]:
        found, tilt = self.measurements[number], self.job.series[number].tilt
        wobble = found.wobble
        told = [getattr(found, name) for name in QUANTITIES]
        fault = misplaced(self.glimpses[number], self.job.specimen.diameter_nm)
        # A gross fault, such as a wrong `up`, matters only if it kept the landmarks from being found.
        doubts = [disagreement(found, tilt), str(fault) if fault and not all(told) else ""]
        return {
            **_quantities([each and each.value for each in told]),
            "wobble_deg": wobble and wobble.deg,
            "wobble_phase_deg": wobble.phase_deg if wobble and wobble.contradicts(Tilt()) else None,
            "uncertainty": _quantities([each and each.uncertainty for each in told])
            | {"wobble_deg": wobble and wobble.uncertainty_deg},
            "stated": _quantities([round(value, 9) for value in found.stated.values.tolist()])
            | {"wobble_deg": tilt.wobble_deg, "wobble_phase_deg": tilt.wobble_phase_deg},
            "frames": self.glimpses[number].count,
            "landmarks": {
                name: asdict(each) | {"position_px": list(each.position_px)}
                for name, each in found.landmarks.items()
            },
            "absent": dict(found.absent),
            "notes": list(found.notes),
            "warnings": [text for text in doubts if text],
            "job_keys": self._keys(number),
        }

    def _keys(self, number: int) -> dict[str, Any]:
        """The row, the column and the angle err together, so the keys come from one pose that fits."""
        found = self.measurements[number]
        row, column, angle, roll = (
            float(format(value, FORMATS[name])) + 0.0
            for name, value in zip(QUANTITIES, found.best.values, strict=True)
        )
        keys: dict[str, Any] = {}
        stated = round(float(found.stated.values[2]), 4)
        centre = (found.row or found.column) and not self.job.detector_of(self.job.series[number]).poni
        if found.incident_angle_deg or (centre and angle != stated):
            keys["incident_angle_deg"] = angle
        if found.roll_deg:
            keys["roll_deg"] = roll
        if found.wobble and found.wobble.contradicts(self.job.series[number].tilt):
            keys["wobble_deg"] = round(found.wobble.deg, 4)
            keys["wobble_phase_deg"] = round(found.wobble.phase_deg)
        if centre:
            keys["center_px"] = [row, column]
        return keys

    def corrected_keys(self) -> str:
        """The lines to put in the job file, each under a comment that names its table. It may be empty."""
        lines = []
        for number, (table, found) in enumerate(zip(self.job.series, self.measurements, strict=True)):
            told = _quantities([getattr(found, name) for name in QUANTITIES])
            keys = {
                key: f"{key} = {value}"
                + "  # only a start: no landmark fixes it, so the run will" * (not told.get(key, True))
                for key, value in self._keys(number).items()
            }
            which = f" number {number}" * (len(self.job.series) > 1)
            centre = keys.pop("center_px", None)
            if keys:
                lines += [f"# in [[series]]{which}", *keys.values()]
            if centre:
                own = which or (table.detector and table.detector.center_px)
                lines += [f"# in [series.detector]{which}" if own else "# in [detector]", centre]
        return "\n".join(lines)

    def plot_landmarks(self) -> "Figure":
        """The mean frame of each series, with its landmarks as found and where the job puts them."""
        from cssi_dask.report.plots.landmark_figures import landmark_figure

        return landmark_figure(self.glimpses, self.measurements)


def _quantities(values: list[Any]) -> dict[str, Any]:
    row, column, angle, roll = values
    return {
        "incident_angle_deg": angle,
        "center_px": None if row is None or column is None else [row, column],
        "roll_deg": roll,
        "center_row_px": row,
        "center_column_px": column,
    }
