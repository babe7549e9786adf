from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage

from cssi_dask.analysis.alignment import align, relative_error
from cssi_dask.analysis.frame_misfit import FrameEvidence
from cssi_dask.calibration.fit import joint_fit
from cssi_dask.calibration.fit.fit_state import QUANTITIES, Chunk
from cssi_dask.calibration.fit.frame_check import FrameCheck, check_frames, misfit_of
from cssi_dask.calibration.fit.frame_search import search_frames
from cssi_dask.calibration.fit.uncertainty import uncertainty_of
from cssi_dask.calibration.survey import binned
from cssi_dask.phasing.steps.regridding import turned
from cssi_dask.simulation.faults import Faults
from tests.calibration.faulty_frames import DENSITY, GRID, camera, counted, problem_of, stated, surveyed

PHI_DEG = np.arange(0, 360, 11.0)


def measured(faults, photons=3000, geometry=None):
    simulator, line = camera(geometry or stated(), faults, len(PHI_DEG))
    return counted(simulator.frames(PHI_DEG), photons), line


def everywhere(problem):
    return problem.chunks(lambda series: series.fitted)


def test_two_series_share_their_stage_and_keep_their_own_angles_and_flux():
    common = {"center_error_px": (0.4, -0.6), "roll_deg": 0.7, "flux_noise": 0.05, "background": 1}
    geometries, errors = [stated(), stated()], (0.004, -0.003)
    stacks, lines = zip(
        *(measured(Faults(incident_error_deg=each, **common)) for each in errors), strict=True
    )
    start = scipy.ndimage.gaussian_filter(DENSITY, (0, 0.6, 0.6))
    problem, state = problem_of(geometries, [stacks[0], 2 * stacks[1]], PHI_DEG, start)
    state = replace(state, series=(state.series[0], replace(state.series[1], offsets={"log_scale": 0.6})))
    state = joint_fit.started(problem, state, check_frames(problem, state, everywhere(problem)), QUANTITIES)
    while joint_fit.outcome(state) == "going":
        state = joint_fit.fit_round(problem, state, QUANTITIES)
    assert joint_fit.outcome(state) == "settled"
    uncertainty = uncertainty_of(problem, state)
    state = joint_fit.with_every_frame(problem, state.holding(uncertainty.idle))
    assert state.free == {"center", "incident_angle", "roll", "flux", "background"}
    first, second = (fit.offsets for fit in state.series)
    assert (first["roll_deg"], first["center_row_mm"]) == (second["roll_deg"], second["center_row_mm"])
    assert second["log_scale"] == pytest.approx(np.log(2), abs=0.02)
    for fit, line, error, claimed in zip(state.series, lines, errors, uncertainty.offsets, strict=True):
        truth = {
            "incident_angle_deg": error,
            "center_row_mm": 0.36,
            "center_column_mm": -0.48,
            "roll_deg": 0.7,
        }
        for name, most in zip(truth, (0.001, 0.05, 0.01, 0.02), strict=True):
            assert abs(fit.offsets[name] - truth[name]) < min(most, 4 * claimed[name])
        assert fit.flux / fit.flux.mean() == pytest.approx(line.flux() / line.flux().mean(), abs=0.005)


@pytest.mark.parametrize("photons", [3, 3000])
def test_the_unexplained_share_is_the_misfit_and_not_the_noise(photons):
    problem, state = problem_of([stated()], [measured(Faults(), photons)[0]], PHI_DEG)
    right = misfit_of(problem, state, everywhere(problem))
    assert right.unexplained < 0.1 * right.noise
    wrong = misfit_of(problem, replace(state, density=DENSITY / 1.05), everywhere(problem))
    assert wrong.unexplained == pytest.approx(0.05, rel=0.35 if photons == 3 else 0.15)


@pytest.mark.parametrize(
    ("faults", "name", "words"),
    [
        (Faults(center_error_px=(0.5, 0)), "center", "centre"),
        (Faults(wobble_deg=0.03), "wobble", "wobble"),
        (Faults(blur_px=0.8), "blur", "blur"),
        (Faults(flux_noise=0.5), "flux", "flux"),
        (Faults(jitter_deg=8), "rotation", "rotation angle"),
        (Faults(background=3), "background", "background"),
    ],
)
def test_the_frames_call_for_what_is_wrong_and_the_verdict_names_it(faults, name, words):
    problem, state = problem_of([stated()], [measured(faults)[0]], PHI_DEG)
    check = check_frames(problem, state, everywhere(problem), probe=False)
    assert name in joint_fit.called_for(check)
    cause, advice = FrameEvidence(check).likely_cause()
    assert words in cause
    assert 'calibration.fit = "auto"' in advice


@pytest.mark.parametrize("photons", [2, 3000])
def test_ideal_frames_call_for_nothing(photons):
    problem, state = problem_of([stated()], [measured(Faults(), photons)[0]], PHI_DEG)
    check = check_frames(problem, state, everywhere(problem))
    assert joint_fit.called_for(check) == set()
    assert FrameEvidence(check).explained


def test_the_drift_of_ideal_frames_on_an_unrefined_grid_calls_for_nothing():
    """The figures are those of the paper's porous medium."""
    check = FrameCheck(0.0023, 0.0023, 0.0011, {"blur": 0.0019, "background": 0.0021}, 0.0085, [])
    assert joint_fit.called_for(check, grid_refinement=1) == set()
    assert "incident_angle" in joint_fit.called_for(check, grid_refinement=1.5)
    assert "incident_angle" in joint_fit.called_for(replace(check, drift=0.014), grid_refinement=1)


def test_two_series_whose_rotations_have_different_zeros_are_not_explained():
    simulator = camera(stated(), Faults(), len(PHI_DEG))[0]
    stacks = [counted(simulator.frames(PHI_DEG + turn), 3000) for turn in (-2, 2)]
    problem, state = problem_of([stated(), stated()], stacks, PHI_DEG)
    check = check_frames(problem, state, everywhere(problem), probe=False)
    assert "rotation" in joint_fit.called_for(check)
    assert not FrameEvidence(check).explained


def test_delta_is_set_free_when_it_is_itself_what_keeps_the_fit_far():
    problem, state = problem_of([stated()], [measured(Faults(delta_error=-0.2))[0]], PHI_DEG)
    state = joint_fit.started(problem, state, None, {"delta"})
    while joint_fit.outcome(state) == "going" and not state.free:
        state = joint_fit.fit_round(problem, state, {"delta"})
    assert state.free == {"delta"}
    assert joint_fit.fit_round(problem, state, {"delta"}).series[0].offsets["log_delta"] < -0.01


@pytest.mark.parametrize("on_direct_beam", [False, True])
def test_sliding_delta_back_leaves_the_yoneda_band_and_the_specular_beam_in_their_rows(on_direct_beam):
    def rows(offsets):
        geometry = stated(on_direct_beam=on_direct_beam).moved(offsets)
        beam = geometry.incidence
        exit_sines = (geometry.detector.q(beam)[2][:, 22] - beam.qz_horizon) * beam.wavelength_nm
        angles = np.radians([beam.substrate.critical_angle_deg, beam.angle_deg])
        return np.interp(np.sin(angles), exit_sines, np.arange(len(exit_sines)))

    geometry = stated(on_direct_beam=on_direct_beam)
    problem, state = problem_of([geometry], [measured(Faults(), geometry=geometry)[0]], PHI_DEG)
    state = replace(state, free=frozenset({"delta", "center", "incident_angle"}))
    assert joint_fit.with_stated_delta(problem, state) is None
    state = replace(state, series=(replace(state.series[0], offsets={"log_delta": 0.1}),))
    slid = joint_fit.with_stated_delta(problem, state).series[0].offsets
    assert "log_delta" not in slid
    assert rows(slid) == pytest.approx(rows({"log_delta": 0.1}), abs=0.01)
    assert abs(rows(slid) - rows({}))[0] > 0.3


def test_a_search_of_rolled_frames_finds_the_specimen_from_its_blurred_twin():
    frames = measured(Faults(roll_deg=2))[0]
    start = scipy.ndimage.gaussian_filter(turned(DENSITY), 1.5)
    problem, state = problem_of([stated().moved({"roll_deg": 2})], [frames], PHI_DEG, start)
    chunk = Chunk(0, tuple(range(len(PHI_DEG))))
    counts = binned(frames, problem.series[0].bins).transpose(1, 2, 0)
    found = search_frames([(counts, *problem.points(state, [chunk]))], GRID.refined(1 / 1.3), True)
    truth = scipy.ndimage.gaussian_filter(DENSITY, (1, 1, 1))
    errors = [
        relative_error(align(scipy.ndimage.gaussian_filter(each, (1, 0.5, 0.5)), truth), truth)
        for each in (start, found)
    ]
    assert errors[1] < 0.2 < 0.4 < errors[0], errors


def test_closing_frees_the_density_of_the_bias_that_a_firm_prior_left():
    problem, state = problem_of([stated()], [measured(Faults(), 30000)[0]], PHI_DEG)
    state = replace(state, density=scipy.ndimage.gaussian_filter(DENSITY, (0.7, 0.3, 0.3)))
    state = joint_fit.started(problem, state, None, ())
    while not (state.rounds and joint_fit.fully_explained(state.unexplained, state.rounds[-1].noise)):
        state = joint_fit.fit_round(problem, state, ())
    firm, closed = joint_fit.fit_round(problem, state, ()), joint_fit.closed(problem, state, ())[0]
    assert closed.unexplained < 0.7 * firm.unexplained, (closed.rounds, firm.rounds)


def test_frames_half_a_turn_apart_are_not_held_out_together():
    for count in (48, 120):
        phi_deg = np.arange(count) * 360 / count
        series = surveyed(stated(), np.ones((count, 36, 45), "f4"), phi_deg)[0]
        assert len(set(phi_deg[series.held_out] % 180)) == len(series.held_out) == count // 8
