"""Search a frame for the direct beam, the specular spot and rod, the horizon and the Yoneda band.

Each landmark that is found says where one ray meets the detector.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cssi_dask.arrays import Array, Mask
from cssi_dask.calibration.pose_fit import Statement, degrees_per_pixel, fit_pose
from cssi_dask.calibration.rod import find_rod
from cssi_dask.calibration.spots import Spot, beamstop, find_spots, photon_size, without_spikes
from cssi_dask.calibration.yoneda import find_edges
from cssi_dask.physics.binning import Region
from cssi_dask.physics.dwba import Incidence
from cssi_dask.physics.pose import Pose

_CRITICAL_ANGLE_DOUBT = 0.02
"""A surface's critical angle may differ from the stated material's by about this share."""
_LAYER_DOUBT = 0.05
"""The same for a layer or a film, whose stated delta is good to about 10%."""
_THIN_RAD = 0.5
"""Layers that delay a wave at their own critical angle by less, as a native oxide does, move no edge."""
_SIGNIFICANT = 3
_MOST_ROLL = math.radians(6)
_PIXELS_TO_CRITICAL_ANGLE, _COLUMNS = 24, 256


@dataclass(frozen=True, eq=False)
class Landmark:
    """Where a landmark lies, as (row, column): a spot's centre, or one point on a line.

    `offset_px` is its distance from where the stated geometry puts it, and `significance` that distance over
    its uncertainty.
    """

    position_px: tuple[float, float]
    uncertainty_px: float
    offset_px: float
    significance: float


def _covered(incidence: Incidence) -> bool:
    """Whether a film, or layers that are not thin, shape the light near the critical angle."""
    substrate = incidence.substrate
    path_nm = sum(math.sqrt(2 * layer.delta) * layer.thickness_nm for layer in substrate.layers or ())
    return bool(substrate.film) or 2 * math.pi * path_nm / incidence.wavelength_nm > _THIN_RAD


def _edge_doubts(incidence: Incidence) -> tuple[float, float]:
    """How far a sample that is not quite as stated may move the Yoneda band and the horizon, as sines."""
    substrate = incidence.substrate
    bulk = _CRITICAL_ANGLE_DOUBT * math.radians(substrate.critical_angle_deg)
    if not _covered(incidence):
        return bulk, 0.0
    band = _LAYER_DOUBT * math.radians(max(substrate.critical_angles_deg.values()))
    # Hardly any light leaves a film under the film's critical angle, so its horizon is only inferred.
    return band, band if substrate.film else bulk


@dataclass(eq=False)
class LandmarkSearch:
    """The search of one frame. Each landmark is sought where those found before it put it."""

    frame: Array
    stated: Pose
    statements: list[Statement] = field(default_factory=list)
    spots: dict[str, Spot] = field(default_factory=dict)
    found: dict[str, Landmark] = field(default_factory=dict)
    absent: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rod_lean_uncertainty: float = math.inf

    def __post_init__(self) -> None:
        self.frame = np.where(np.isfinite(self.frame), np.maximum(self.frame, 0), np.nan)
        self.photon = photon_size(self.frame)
        detector = self.stated.stated_detector
        steps = np.array([detector.row_step_mm, detector.column_step_mm])
        self.up_axis = int(np.argmax(np.abs(steps[:, 2]) / np.linalg.norm(steps, axis=1)))
        self.axes = [1 - self.up_axis, self.up_axis]
        self.pixel = np.radians(degrees_per_pixel(detector))[self.axes]  # (across, up), as `sines` are
        self.signs = [int(np.sign(steps[axis, part])) for axis, part in zip(self.axes, (0, 2), strict=True)]
        self._coarsen()

    def _coarsen(self) -> None:
        """An upright image without spikes, in blocks fine enough for the broad landmarks."""
        across, up = (self.frame.shape[axis] for axis in self.axes)
        tall = self.stated.height_of("yoneda_band") / self.pixel[1] / _PIXELS_TO_CRITICAL_ANGLE
        self.block = np.array([math.ceil(across / _COLUMNS), max(1, min(math.ceil(tall), up // 32))])
        rows, columns = self.block[self.axes].tolist()
        blocks = Region.covering(self.stated.stated_detector.shape, (slice(None),) * 2, (rows, columns))
        image = self.frame[blocks.window]
        valid = np.isfinite(image)
        image = np.where(blocks.sum(valid) > blocks.bin_size / 2, blocks.mean(image, valid), np.nan)
        places = np.indices(blocks.shape) * np.reshape(blocks.bins, (2, 1, 1))
        places = places + (np.reshape(blocks.bins, (2, 1, 1)) - 1) / 2
        self.image, *self.places = (
            (each.T if self.up_axis else each)[:: self.signs[1], :: self.signs[0]]
            for each in (image, *places)
        )
        self.block_photon = self.photon / blocks.bin_size
        self.image = without_spikes(self.image, self.block_photon)
        self.image = np.where(beamstop(self.image, self.block_photon), np.nan, self.image)

    def pose(self) -> Pose:
        return fit_pose(self.stated, self.statements)[0] if self.statements else self.stated

    def _record(self, name: str, place: Array, statements: list[Statement], uncertainty_px: float) -> None:
        """The first statement, or both of a spot's, are about the landmark's place."""
        across, up = self.stated.sines(*place)
        offset = {"specular_rod": [across, 0]}.get(name) or [
            across * (name in self.spots),
            up - self.stated.height_of(name),
        ]
        significance = max(abs(each.error(self.stated)) / each.uncertainty for each in statements)
        self.found[name] = Landmark(
            (float(place[0]), float(place[1])),
            float(uncertainty_px),
            float(np.hypot(*offset / self.pixel)),
            float(significance),
        )
        self.statements += statements

    def _forget(self, name: str, why: str) -> None:
        self.statements = [each for each in self.statements if each.landmark != name]
        del self.found[name], self.spots[name]
        self.absent[name] = why

    def _spots_between(self, across: tuple[float, float], up: tuple[float, float]) -> list[Spot]:
        """The spots with stated `sines` in these ranges, the brightest first."""
        corners = self.stated.pixel(np.array(across)[:, None], up).reshape(2, -1)
        return find_spots(self.frame, corners.min(axis=1), corners.max(axis=1), self.photon)

    def find_spots(self, diameter_nm: float) -> None:
        incident = self.stated.height_of("specular_spot")
        wide, deep = np.maximum(incident, 20 * self.pixel)
        direct = next(iter(self._spots_between((-wide, wide), (-incident - deep, 0))), None)
        specular = self._specular(None if direct is None or direct.cut else direct, diameter_nm)
        if direct and not direct.cut and not self._is_direct_beam(direct, specular):
            direct, specular = None, self._specular(None, diameter_nm)
        for name, spot in (("direct_beam", direct), ("specular_spot", specular)):
            if spot and not spot.cut:
                self._add_spot(name, spot)
            else:
                self.absent[name] = self._why_no_spot(name, spot)

    def _specular(self, direct: Spot | None, diameter_nm: float) -> Spot | None:
        """Speckle is not it: the spot must be finer, far more prominent, or the direct beam's own image."""
        incident = self.stated.height_of("specular_spot")
        wide = max(incident / 2, 8 * self.pixel[0])
        if direct:
            x, z = self.stated.sines(*direct.center)
            near = []
            for spot in self._spots_between((x - wide, x + wide), (z + incident, z + 5 * incident)):
                across, up = self.stated.sines(*spot.center)
                near += [spot] * bool(abs(across - x) < _MOST_ROLL * (up - z) + 2 * self.pixel[0])
        else:
            near = self._spots_between((-wide, wide), (0, 2 * incident))
        speckle = self.stated.stated_incidence.wavelength_nm / diameter_nm / self.pixel[0]
        spots = [
            spot
            for spot in near
            if spot.width[self.axes[0]] < 0.5 * speckle
            or spot.contrast > 300
            or (direct and spot.contrast > 10 and np.all(spot.width < 1.5 * direct.width + 0.5))
        ]
        if len(spots) > 1 and spots[1].peak > 0.3 * spots[0].peak and not spots[0].cut:
            self.notes.append("Several like spots lie near the specular spot's place, so none was used.")
            return None
        return next(iter(spots), None)

    def _is_direct_beam(self, spot: Spot, specular: Spot | None) -> bool:
        """A faint spot away from the stated place may be light refracted past a beamstop."""
        place = self.stated.pixel(0, self.stated.height_of("direct_beam"))
        if np.all(np.abs(spot.center - place) < np.maximum(spot.width, 3)):
            return True
        if specular:
            return spot.peak > 0.1 * specular.peak / abs(self.stated.stated_incidence.reflection) ** 2
        return spot.contrast > 100 and spot.peak >= np.nanmax(self.image)

    def _add_spot(self, name: str, spot: Spot) -> None:
        uncertainty = spot.uncertainty[self.axes]
        if name == "direct_beam":  # The sample shadows the lower part of it, by a share that is not known.
            uncertainty = np.hypot(uncertainty, [0, 0.15 * spot.width[self.up_axis]])
        x, z = uncertainty * self.pixel
        statements = [
            Statement(name, lambda pose: pose.sines(*spot.center)[0], x),
            Statement(name, lambda pose: pose.sines(*spot.center)[1] - pose.height_of(name), z),
        ]
        self.spots[name] = spot
        self._record(name, spot.center, statements, float(uncertainty.max()))

    def _why_no_spot(self, name: str, spot: Spot | None) -> str:
        words = name.replace("_", " ")
        row, column = np.rint(self.stated.pixel(0, self.stated.height_of(name))).astype(int)
        inside = 0 <= row < self.frame.shape[0] and 0 <= column < self.frame.shape[1]
        if inside and np.isnan(self.frame[row, column]):
            return f"The {words} is masked."
        if spot:
            return f"The {words} is partly hidden, by a beamstop, a mask or the frame's edge."
        if not inside:
            return f"The {words} lies outside the frame."
        return f"No {words} stands out near its stated place. A beamstop may hide it."

    def _clear_of_spots(self, sines: Array, widths: float) -> Mask:
        clear = np.ones(self.image.shape, bool)
        for spot in self.spots.values():
            radius = (widths * spot.width[self.axes] + self.block) * self.pixel
            offset = sines - self.pose().sines(*spot.center)[:, None, None]
            clear &= np.hypot(*offset / radius[:, None, None]) > 1
        return clear

    def _place(self, row: float, column: float) -> Array:
        """In the frame, of a point of the upright image."""
        places = np.array(self.places)
        origin = places[:, 0, 0]
        return np.asarray(origin + row * (places[:, 1, 0] - origin) + column * (places[:, 0, 1] - origin))

    def find_rod(self) -> None:
        name, pose = "specular_rod", self.pose()
        sines, size = pose.sines(*self.places), self.pixel * self.block
        image = np.where((sines[1] > 0) & self._clear_of_spots(sines, 3), self.image, np.nan)
        column = float(np.abs(sines[0, len(image) // 2]).argmin())
        rod = find_rod(image, self.block_photon, size[1] / size[0], column)
        if rod is None:
            self.absent[name] = "No specular rod is seen: the light has no line of symmetry."
            return
        place = self._place(rod.row, rod.column)
        above = self._place(rod.row + 1, rod.column + np.tan(rod.lean) * size[1] / size[0])
        statements = [
            Statement(name, lambda pose: pose.sines(*place)[0], rod.column_uncertainty * size[0]),
            Statement(
                name,
                lambda pose: (pose.sines(*above) - pose.sines(*place))[0] / size[1],
                rod.lean_uncertainty,
            ),
        ]
        if list(self.spots) == ["specular_spot"]:
            beside = fit_pose(self.stated, statements, looseness=100)[0]
            spot, lever = self.statements[0], abs(beside.sines(*place)[1] - pose.height_of("specular_spot"))
            allowed = math.hypot(spot.uncertainty, statements[0].uncertainty, lever * rod.lean_uncertainty)
            if abs(spot.error(beside)) > 3 * allowed:
                off = abs(spot.error(beside)) / self.pixel[0]
                why = f"A bright spot lies {off:.1f} pixels off the rod, so it is not the specular spot."
                self.image = np.where(self._clear_of_spots(sines, 6), self.image, np.nan)
                self._forget("specular_spot", why)
        self.rod_lean_uncertainty = rod.lean_uncertainty
        self._record(name, place, statements, rod.column_uncertainty * self.block[0])

    def find_edges(self, height_nm: float) -> None:
        pose = self.pose()
        sines = pose.sines(*self.places)
        beside = self._clear_of_spots(sines, 6).all(axis=0)
        image = np.where(beside, self.image, np.nan)
        edges = find_edges(image, self.block_photon, sines[0], sines[1], pose.incidence, height_nm)
        if edges is None:
            self.absent["horizon"] = "No horizon is seen."
            self.absent["yoneda_band"] = "No Yoneda band is seen."
            return
        before, (band_doubt, horizon_doubt) = len(self.statements), _edge_doubts(pose.incidence)
        self._add_edge("yoneda_band", pose, *edges.yoneda, band_doubt)
        if edges.horizon:
            self._add_edge("horizon", pose, *edges.horizon, horizon_doubt)
        else:
            self.absent["horizon"] = "The horizon is out of the frame, hidden, or too faint to place."
        # Layers that are a little off move these edges, so there they may only mend a plain error.
        plain = any(
            abs(each.error(pose)) > _SIGNIFICANT * each.uncertainty for each in self.statements[before:]
        )
        if _covered(pose.incidence) and not plain:
            del self.statements[before:]
            self.notes.append(
                "On layers or in a film, the Yoneda band and the horizon show only a large error of the job. "
                "They show none, and were not used for the centre or the incident angle."
            )
        elif not edges.horizon and len(self.spots) < 2:
            self.notes.append(
                "The horizon is placed by the Yoneda band alone. A layer or film that the job does not state "
                "would move that band."
            )
        if edges.lean and edges.lean[1] < self.rod_lean_uncertainty:
            roll = math.radians(pose.values[3]) + edges.lean[0]
            self.statements.append(
                Statement("yoneda_band", lambda pose: math.radians(pose.values[3]) - roll, edges.lean[1])
            )

    def _add_edge(self, name: str, pose: Pose, height: float, uncertainty: float, doubt: float) -> None:
        place = pose.pixel(0, height)
        statement = Statement(
            name, lambda pose: pose.sines(*place)[1] - pose.height_of(name), math.hypot(uncertainty, doubt)
        )
        self._record(name, place, [statement], uncertainty / self.pixel[1])
