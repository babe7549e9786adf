"""`calibration.zarr` and its checkpoints, and a series store whose frames are read through one."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cssi_dask.arrays import Array
from cssi_dask.calibration.correction import Calibration, Correction
from cssi_dask.calibration.fit.fit_state import FitState, Round, SeriesFit, Surveyed
from cssi_dask.calibration.fit.stage_geometry import StageGeometry
from cssi_dask.calibration.fit.stray_light_model import StrayLight
from cssi_dask.physics.detector import Detector
from cssi_dask.physics.grid import Grid
from cssi_dask.physics.tilt import Tilt
from cssi_dask.storage.density_stores import on_grid
from cssi_dask.storage.geometry_attributes import geometry_attributes, read_geometry
from cssi_dask.storage.series_store import SeriesStore
from cssi_dask.storage.zarr_store import Store, fingerprint, write_store

_PIXELS_AT_ONCE = 2**21
_FRAMES, _PIXELS, _BINS = ["frame"], ["row", "column"], ["bin_row", "bin_column"]
_OF_SURVEY = {
    "phi_deg": _FRAMES,
    "recorded": _FRAMES,
    "mean": _BINS,
    "hot_pixels": _PIXELS,
    "specular_core": _PIXELS,
}
_SURVEY_NUMBERS = (
    "bins",
    "photon",
    "dark_variance",
    "detector_name",
    "zingers",
    "first_column",
    "most_frames",
)
_OF_FIT = {"flux": _FRAMES, "rotation_error_deg": _FRAMES}
_OF_LIGHT = {
    "row_knots": ["row_knot"],
    "column_knots": ["column_knot"],
    "smooth": ["row_knot", "column_spline"],
    "spot": ["spot_number"],
    "rest": _BINS,
}


def write_calibration(path: Path, made_from: str, calibration: Calibration) -> None:
    """The names of a series' arrays and dimensions end in its number. Empty arrays are left out."""
    state, described = calibration.state, []
    variables = dict(on_grid(calibration.grid, {"density": state.density}))
    variables["last_step"] = ["unknown"], state.last_step
    for number, (series, fit) in enumerate(zip(calibration.series, state.series, strict=True)):
        for owner, table in ((series, _OF_SURVEY), (fit, _OF_FIT), (fit.stray_light, _OF_LIGHT)):
            for name, dims in table.items():
                variables[f"{name}_{number}"] = [f"{dim}_{number}" for dim in dims], getattr(owner, name)
        geometry = series.geometry
        stage = {
            "tilt": asdict(geometry.tilt),
            "on_direct_beam": geometry.on_direct_beam,
            "scale": geometry.scale,
            "contrast": geometry.contrast,
        }
        survey = {name: getattr(series, name) for name in _SURVEY_NUMBERS}
        described.append(
            geometry_attributes(geometry.incidence, geometry.detector)
            | {"stage": stage, "survey": survey, "offsets": dict(fit.offsets)}
        )
    attributes = {
        "grid": asdict(calibration.grid),
        "series": described,
        "free": sorted(state.free),
        "unexplained": state.unexplained,
        "rounds": state.rounds,
        "notes": calibration.notes,
    }
    write_store(path, "calibration", made_from, {k: v for k, v in variables.items() if v[1].size}, attributes)


def read_calibration(store: Store) -> Calibration:
    """What `write_calibration` saved, to the last bit."""
    saved, names = store.attributes, store.names()

    def read(name: str) -> Array:
        return store.read(name) if name in names else np.empty(0)

    series, fits = [], []
    for number, each in enumerate(saved["series"]):
        of_survey, of_fit, of_light = (
            {name: read(f"{name}_{number}") for name in table} for table in (_OF_SURVEY, _OF_FIT, _OF_LIGHT)
        )
        stage: dict[str, Any] = each["stage"] | {"tilt": Tilt(**each["stage"]["tilt"])}
        stage["contrast"] = tuple(stage.get("contrast") or ()) or None
        geometry, bins = StageGeometry(*read_geometry(each), **stage), tuple(each["survey"]["bins"])
        found: dict[str, Any] = each["survey"] | {"bins": bins} | of_survey
        series.append(Surveyed(geometry, **found))
        light = StrayLight(geometry.detector.shape, bins, **of_light)
        fits.append(SeriesFit(each["offsets"], stray_light=light, **of_fit))
    rounds = tuple(Round(*each[:-1], tuple(each[-1])) for each in saved["rounds"])  # type: ignore[call-arg]
    state = FitState(
        read("density"),
        tuple(fits),
        frozenset(saved["free"]),
        saved["unexplained"],
        rounds,
        read("last_step"),
    )
    return Calibration(tuple(series), Grid(**saved["grid"]), state, saved["notes"])


def lies_sideways(detector: Detector) -> bool:
    """Whether the column index runs up or down. Calibration then works on transposed frames."""
    row, column = (
        abs(step[2]) / np.linalg.norm(step) for step in (detector.row_step_mm, detector.column_step_mm)
    )
    return bool(column > row)


class UprightSeries(SeriesStore):
    """A series store as calibration reads it: with the row index running up or down."""

    def upright(self, images: Array) -> Array:
        """From the stored frames' axes to the upright ones, or back."""
        return images.swapaxes(-1, -2) if lies_sideways(self.header.detector) else images

    def pixels_of(self, columns: range | None) -> tuple[slice, ...]:
        """The stored pixels in these upright columns."""
        pixels = () if columns is None else (slice(None), slice(columns.start, columns.stop))
        return pixels[::-1] if lies_sideways(self.header.detector) else pixels

    def upright_frames(self, which: Array | slice, columns: range | None = None) -> Array:
        """[frame, row, column] in float32, with NaN at every pixel that is not usable."""
        pixels = self.pixels_of(columns)
        frames = np.where(self.header.usable[pixels], SeriesStore.frames(self, which, pixels), np.nan)
        return np.ascontiguousarray(self.upright(frames), np.float32)


class CalibratedSeries(SeriesStore):
    """A series with the fitted geometry in its `header`, and the `frames` that an ideal stage would give.

    Pixels that the fitted geometry puts beyond the reach of the unrefined `grid` are not usable.
    """

    def __init__(self, path: Path, correction: Correction, grid: Grid) -> None:
        super().__init__(path)
        self._stored, self._correction = UprightSeries(path), correction
        header, incidence, detector = self.header, correction.geometry.incidence, correction.geometry.detector
        if lies_sideways(header.detector):
            detector = detector.transposed()
        qx, qy, qz = detector.q(incidence)
        reached = (2 * grid.voxel_nm * np.hypot(qx, qy) <= 1 + 1e-6) & (2 * grid.layer_nm * qz <= 1 + 1e-6)
        believed = ~self._stored.upright(correction.series.left_out)
        believed &= header.usable[self._stored.pixels_of(correction.series.columns)]
        self.header = replace(
            header,
            incidence=incidence,
            detector=detector,
            usable=detector.above_horizon() & reached & believed,
            rotation_deg=correction.phi_deg if header.clockwise else -correction.phi_deg,
        )

    @property
    def contents(self) -> str:
        found = self._correction
        return fingerprint(
            super().contents, self.header, found.density, found.fit.flux, found.stray_light, found.geometry
        )

    def frames(self, where: Array | slice, pixels: tuple[slice, ...] = ()) -> Array:
        frames = self._stored.upright_frames(where, self._correction.series.columns)
        numbers = np.arange(len(self.header.phi_deg))[where]
        step = max(1, _PIXELS_AT_ONCE // self.header.usable.size)
        for part in (slice(first, first + step) for first in range(0, len(frames), step)):
            frames[part] = self._correction.apply(frames[part], numbers[part])
        return self._stored.upright(frames)[:, *pixels]


def read_correction(calibration: Path, number: int) -> Correction | None:
    """That of series `number`; None if the job has no calibration, or one that changes nothing."""
    if not calibration.exists():
        return None
    return read_calibration(Store(calibration)).correction(number) or None


def open_series(path: Path, number: int, calibration: Path | None, grid: Grid) -> SeriesStore:
    """Series `number` as the reduction should see it: through the calibration, if that changes it."""
    series = SeriesStore(path)
    correction = read_calibration(Store(calibration)).correction(number) if calibration else None
    if correction is None or not (correction or correction.series.left_out.size < series.header.usable.size):
        return series
    return CalibratedSeries(path, correction, grid)
