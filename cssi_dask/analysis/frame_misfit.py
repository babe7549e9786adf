"""The verdict's rules on how well a result answers to the frames, and on what could explain the rest."""

import math
from dataclasses import dataclass

from cssi_dask.calibration.fit.frame_check import FrameCheck
from cssi_dask.calibration.fit.joint_fit import fully_explained

_CAUSES = {
    "center": "the beam centre",
    "incident_angle": "the incident angle",
    "roll": "a roll of the substrate",
    "wobble": "a wobble of the rotation axis",
    "delta": "the substrate's delta",
    "blur": "a blur, as from partial coherence",
    "flux": "the flux of each frame",
    "rotation": "the rotation angle of each frame",
    "background": "a background",
    "thickness": "the thickness of a layer or of the film",
    "layer_delta": "the delta of a layer or of the film",
    "roughness": "the roughness",
    "multiple_scattering": "multiple scattering",
}
_BY_HAND = {
    "center": "`cssi align`, and checking detector.center_px",
    "incident_angle": "`cssi align`, and checking incident_angle_deg",
    "roll": "`cssi align`, and stating roll_deg",
    "wobble": "aligning the stage",
    "delta": "checking [substrate]",
    "blur": "a more coherent beam, or less binning",
    "flux": "a `monitor`",
    "rotation": "checking rotation_deg against the encoder's log",
    "background": "a measured `background`",
    "thickness": "measuring the sample's reflectivity, and stating thickness_nm",
    "layer_delta": "measuring the sample's reflectivity, and stating density_g_cm3",
    "roughness": "measuring the sample's reflectivity, and stating roughness_nm",
}
_UNMODELLED = (
    "No quantity that can be fitted accounts for it. Likely causes: a layer, film or roughness that the job "
    "does not state; a specimen that scatters strongly or is larger than its bounds; angles in the wrong "
    "order; a geometry too far off to be mended; or seeds caught on a wrong picture."
)
_UNSTATED_LAYER = (
    "The sample does not reflect as the job says: the misfit goes with the exit angle. The likely cause is a "
    "layer, a film or a roughness that the job does not state, or else a specimen that scatters strongly."
)
_STATE_IT = "stating substrate.layers, [film], substrate.roughness_nm and specimen.material, even roughly"
_ADVICE = (
    "stating what the sample is made of; `cssi align` and `cssi check`; checking the angles and the mask; "
    "then larger bounds in [specimen], more seeds, or reconstruction.non_negative = false if the contrast "
    "can be negative"
)

# The share at which the density's error reaches about 0.05 without noise, and that per unit of noise at which
# it doubles. A joint fit has more freedom to hide a fault in, and is held to a stricter limit.
_MOST_STEADY, _MOST_STEADY_AFTER_FIT = (0.0105, 0.13), (0.005, 0.1)
_MOST_HELD_OUT = (0.015, 0.2)
_MOST_DRIFT = (0.015, 0.22)
_MOST_LOOSENESS = (0.025, 0.3)
_MOST_UNSTEADY = 0.17
_LEAK = 0.11
"""So much of an unsteady misfit gets into the density and shows as steady. It is not counted twice."""


@dataclass(frozen=True)
class FrameEvidence:
    """What the frames say of a result.

    `fitted` names the quantities that a joint fit moved, and `allowed` those that it might have. `looseness`
    is the share of the density that hangs on their uncertainty, and `held_out` what the fit left unexplained
    of frames that it had not seen. If its density is the result, `in_fit` is what it leaves of all its
    frames, and `of_seed` what the best seed leaves. `strict` asks for the limits of a joint fit. `left_in`
    tells of stray pixels that were phased as they were.
    `phase_shift_rad` is the density's, if its material is known. `too_coarse` says that a fit stuck on a grid
    with too little refinement.
    """

    check: FrameCheck
    in_fit: float | None = None
    fitted: frozenset[str] = frozenset()
    allowed: frozenset[str] = frozenset()
    looseness: float = 0.0
    left_in: str = ""
    of_seed: float = 0.0
    held_out: float | None = None
    strict: bool = False
    phase_shift_rad: float | None = None
    too_coarse: bool = False

    def _over(self, share: float, limit: tuple[float, float]) -> float:
        return share / math.hypot(limit[0], limit[1] * self.check.noise)

    @property
    def _parts(self) -> tuple[float, float, float]:
        """The steady misfit, the rest of it, and the drift, each over its limit."""
        check = self.check
        unsteady = math.sqrt(max(check.unexplained**2 - check.steady**2, 0))
        most = _MOST_STEADY_AFTER_FIT if self.strict else _MOST_STEADY
        steady = math.sqrt(max(check.steady**2 - (_LEAK * unsteady) ** 2, 0))
        return self._over(steady, most), unsteady / _MOST_UNSTEADY, self._over(check.drift, _MOST_DRIFT)

    @property
    def explained(self) -> bool:
        """Whether what is left is too little to spoil the density."""
        return math.hypot(*self._parts) <= 1 and self._over(self.held_out or 0, _MOST_HELD_OUT) <= 1

    @property
    def outdoes_seeds(self) -> bool:
        """Whether the joint fit has reached the noise, and the seeds stop far short of it."""
        reached = self.in_fit is not None and fully_explained(self.in_fit, self.check.noise)
        return reached and self.explained and self.of_seed > 2 * self.check.unexplained

    @property
    def pinned_down(self) -> bool:
        """Whether the fitted geometry is certain enough for the density."""
        return self._over(self.looseness, _MOST_LOOSENESS) <= 1

    @property
    def fitted_in_words(self) -> str:
        return "; ".join(words for name, words in _CAUSES.items() if name in self.fitted)

    @property
    def finding(self) -> str:
        unseen = "" if self.held_out is None else f", and {self.held_out:.1%} in frames held out of the fit"
        return f"Beyond noise, {self.check.unexplained:.1%} of the frames' amplitude is unexplained{unseen}."

    def likely_cause(self) -> tuple[str, str]:
        """A sentence on what could explain the rest, and what to try."""
        check, (steady, unsteady, drift) = self.check, self._parts
        switch_on = 'calibration.fit = "auto"'
        if self.left_in and max(check.shares.values()) < 0.8 * check.unexplained:
            return (
                f"The likely cause is what was left in the frames: {self.left_in}.",
                f"{switch_on}, or a mask",
            )
        if check.reflection > max(0.5 * check.unexplained, 1.15 * max(check.shares.values())):
            return _UNSTATED_LAYER, _STATE_IT
        # A smooth background can mimic a part of any steady fault, so it must beat the others clearly.
        shares = {name: share * (0.5 if name == "background" else 1) for name, share in check.shares.items()}
        name = max(shares, key=shares.__getitem__)
        if drift > max(steady, unsteady):
            name = "incident_angle"
        elif name in self.fitted or not shares[name] > 0.3 * check.unexplained:
            return _UNMODELLED, _ADVICE
        advice = _BY_HAND[name] if name in self.allowed else f"{switch_on}; or {_BY_HAND[name]}"
        return f"The likely cause is {_CAUSES[name]}.", advice
