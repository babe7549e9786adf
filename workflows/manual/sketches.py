"""Pictures of the tutorial's frames with one fault each, and of the geometry."""

import functools
from dataclasses import replace

import numpy as np
import tifffile
from matplotlib.colors import LightSource

import cssi_dask
from cssi_dask.api.example_scan import ROTATION_DEG, SPECIMEN, example_beamline
from cssi_dask.physics.materials import refractive_index
from cssi_dask.physics.planning import requirements
from cssi_dask.physics.substrate import Layer
from cssi_dask.report.plots import drawing
from cssi_dask.report.plots.geometry_figures import draw_interference
from cssi_dask.simulation.faults import Faults, FaultyCamera

STATED = example_beamline(Faults())
HORIZON_ROW, SPECULAR_ROW, BEAM_ROW, ROD_COLUMN = 43.6, 27.1, 60, 60
MARK = "#22d3ee"


@functools.cache
def frame(**faults):
    beamline = example_beamline(Faults(**faults))
    return FaultyCamera(SPECIMEN, beamline).frames([20])[0]


def show_frame(axes, image, title, peak=None):
    top = np.log10(peak or frame().max())
    limits = (top - 5, top)
    axes.set_facecolor(drawing.MASKED_COLOUR)
    axes.imshow(
        drawing.log10(image, limits), cmap=drawing.INTENSITY_COLOURS, clim=limits, interpolation="none"
    )
    axes.set(title=title, xticks=[], yticks=[])


def side_by_side(images, peak=None):
    figure = drawing.Figure(6.4, 2.2)
    for axes, (title, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        show_frame(axes, image, title, peak)
    return figure


def pair(title, image, first=("As it should be", None)):
    return side_by_side({first[0]: frame() if first[1] is None else first[1], title: image})


def hidden(mask):
    return np.where(mask, np.nan, frame())


def parts_of_a_frame():
    figure = drawing.Figure(6.4, 3.8)
    show_frame(axes := figure.subplots(), frame(background=1, specular_beam=30, direct_beam=200), "")
    places = {
        "direct beam": ((62, BEAM_ROW), (85, 66)),
        "horizon": ((20, HORIZON_ROW), (8, 55)),
        "specular spot": ((61, SPECULAR_ROW), (92, 53)),
        "specular rod": ((ROD_COLUMN, 6), (78, 4)),
        "Yoneda band": ((14, 28.6), (3, 12)),
        "a speckle": ((48, 20), (24, 5)),
    }
    for text, (point, label) in places.items():
        box = {"facecolor": "black", "alpha": 0.7, "lw": 0}
        axes.annotate(
            text, point, label, color=MARK, bbox=box, arrowprops={"arrowstyle": "->", "color": MARK}
        )
    return figure


def landmarks():
    beams = {"specular_beam": 30, "direct_beam": 200}
    off = frame(center_error_px=(-3, 5), roll_deg=3, **beams)
    figure = pair("Centre and roll off", off, ("Crosses: the stated beams", frame(**beams)))
    for axes in figure.axes:
        axes.plot([ROD_COLUMN] * 2, [SPECULAR_ROW, BEAM_ROW], "+", color=MARK, ms=14)
    return figure


def upside_down():
    figure = pair("With `up` reversed", frame()[::-1], ("Line: the stated horizon", None))
    for axes in figure.axes:
        axes.axhline(HORIZON_ROW, color=MARK)
    return figure


def rolled():
    figure = pair("Rolled by 5°", frame(roll_deg=5), ("Line: a level horizon", None))
    for axes in figure.axes:
        axes.axhline(HORIZON_ROW, color=MARK)
    return figure


def other_files():
    figure, random = drawing.Figure(6.4, 1.5), np.random.default_rng(0)
    counts = 1e5 * frame() / frame().max()
    files = {"dark_0000.tif": 0 * counts + 2, "test_shot.tif": counts / 100, "frame_0000.tif": counts}
    for axes, (name, image) in zip(figure.subplots(1, 3), files.items(), strict=True):
        show_frame(axes, random.poisson(image), name, peak=counts.max())
    return figure


def roughness():
    figure, angle_deg = drawing.Figure(5.6, 2.4), np.linspace(0.01, 0.9, 400)
    axes = figure.subplots()
    for roughness_nm in (0.5, 5):
        gold = Layer(*refractive_index("Au", 0.17), thickness_nm=2)
        sample = replace(STATED.incidence.substrate, roughness_nm=roughness_nm, layers=(gold,))
        reflection = sample.reflection(np.sin(np.radians(angle_deg)), 0.17)
        axes.plot(angle_deg, np.abs(reflection) ** 2, label=f"roughness_nm = {roughness_nm}")
    axes.axhline(1, color=drawing.BLIND_COLOUR, ls=":", label="all of the beam")
    axes.set(
        title="2 nm of gold on rough silicon", xlabel="grazing angle (°)", ylabel="share that is reflected"
    )
    axes.legend()
    return figure


def stray_pixels():
    image, random = frame().copy(), np.random.default_rng(0)
    image[random.integers(0, 42, 9), random.integers(0, 121, 9)] = image.max()
    return pair("With stray pixels", image)


def coarse_pixels():
    binned = frame()[:66, :120].reshape(11, 6, 20, 6).mean(axis=(1, 3))
    return pair("One pixel to a speckle", binned.repeat(6, 0).repeat(6, 1))


def masks():
    rows, columns = np.indices(frame().shape)
    mask = (abs(columns - ROD_COLUMN) < 3) | (abs(rows - 15) < 2)
    return pair("The wrong way round", hidden(~mask), ("Grey is masked", hidden(mask)))


def trace(change, title):
    """The counts of each frame are drawn, since the specimen's own hardly change as it turns."""
    number = np.arange(len(ROTATION_DEG))
    counts = np.linspace(1, 0.85, len(number)) * np.random.default_rng(0).normal(1, 0.02, len(number))
    changed = change(counts, number)
    figure = drawing.Figure(5.6, 2)
    (axes := figure.subplots()).plot(number, changed, ".-")
    axes.plot(number[changed != counts], changed[changed != counts], "o", color=drawing.BLIND_COLOUR, ms=4)
    axes.set(title=f"{title} (drawn)", xlabel="frame", ylabel="relative counts", ylim=(-0.05, 1.15))
    return figure


def doubtful_angles():
    figure, number = drawing.Figure(5.6, 2.2), np.arange(14)
    (axes := figure.subplots()).plot(number, 2.8 * number, "o", label="by start and step")
    axes.plot(number, 2.8 * (number + (number > 5)), "x", label="true")
    axes.set(title="A frame dropped after the sixth (drawn)", xlabel="file", ylabel="rotation (°)")
    axes.legend()
    return figure


def standing_wave():
    figure = drawing.Figure(6, 2.8)
    for axes, angle in zip(figure.subplots(1, 2, sharey=True), (0.27, 0.16), strict=True):
        draw_interference(axes, [replace(STATED.incidence, angle_deg=angle)], 60)
    figure.axes[0].set_ylabel("height over silicon (nm)")
    return figure


def candlestick():
    figure, qz = drawing.Figure(5, 3), np.linspace(-0.3, 0.3, 601)
    radius = drawing.TWO_PI * requirements.candlestick_radius(STATED.incidence, qz)
    (axes := figure.subplots()).set_facecolor("#cfe0f7")
    axes.fill_betweenx(drawing.TWO_PI * qz, -radius, radius, color=drawing.INK)
    axes.set(title="Dark: never measured", xlabel=drawing.q_label("q in plane"), ylabel=drawing.q_label("qz"))
    axes.margins(x=0.4, y=0)
    return figure


def rotation():
    figure = drawing.Figure(6.4, 2.4)
    scans = {"Full": ROTATION_DEG, "Too short": ROTATION_DEG[:40], "Too coarse": ROTATION_DEG[::5]}
    for axes, (title, angles) in zip(figure.subplots(1, 3), scans.items(), strict=True):
        ends = np.outer([-1, 1], np.exp(1j * np.radians(angles)))
        axes.plot(ends.real, ends.imag, color=drawing.BLUE, lw=1.5)
        axes.set(title=title, xlabel="qx", ylabel="qy", xticks=[], yticks=[], aspect="equal")
    return figure


def phase_shift():
    figure, path_nm = drawing.Figure(5.6, 2.4), np.geomspace(10, 1e4, 50)
    axes = figure.subplots()
    for material in ("Si", "Au"):
        contrast = abs(complex(*refractive_index(material, 0.17)))
        axes.loglog(path_nm, 2 * np.pi * contrast * path_nm / 0.17, label=material)
    axes.axhline(requirements.DWBA_HOLDS_RAD, color=drawing.GREEN, ls=":", label="scattered once")
    axes.axhline(
        requirements.MOST_CORRECTED_RAD, color=drawing.BLIND_COLOUR, ls=":", label="can be corrected"
    )
    axes.set(xlabel="path through the solid (nm), at 0.17 nm", ylabel="phase shift (rad)")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def four_paths():
    figure = drawing.Figure(6.4, 1.5)
    ways_in = {False: [(-3, 1.9), (0, 0.7)], True: [(-3, 0.5), (-1.75, 0), (0, 0.7)]}
    ways_out = {False: [(0, 0.7), (3, 2.2)], True: [(0, 0.7), (1.4, 0), (3, 0.8)]}
    titles = ("Scattered", "Reflected first", "Reflected after", "Reflected twice")
    for number, (axes, title) in enumerate(zip(figure.subplots(1, 4), titles, strict=True)):
        axes.axhspan(-0.4, 0, color=drawing.MASKED_COLOUR)
        axes.fill([-0.5, 0.5, 0.5, -0.5], [0, 0, 1.1, 1.1], color="#f3d9a8")
        axes.plot(*np.transpose(ways_in[number % 2 == 1]), color=drawing.BLUE)
        axes.plot(*np.transpose(ways_out[number > 1]), color=drawing.BLIND_COLOUR)
        axes.set(title=title, xlim=(-3, 3), ylim=(-0.4, 2.3))
        axes.set_axis_off()
    return figure


def frames_to_specimen(folder):
    """Three of the tutorial's files, and the height map of its result."""
    figure = drawing.Figure(8.4, 3, gaps=(0, 0))
    for place, number in enumerate((44, 22, 0)):
        image = tifffile.imread(folder / f"scan/frame_{number:04}.tif")[:45]
        axes = figure.add_axes((0.09 - 0.04 * place, 0.54 - 0.2 * place, 0.38, 0.4))
        show_frame(axes, image, "", peak=np.quantile(image, 0.998))
        axes.text(2, 6, f"{ROTATION_DEG[number]:.0f}°", color="white")
    heights = cssi_dask.open_output(folder / "runs/job").height_map().fillna(0)
    fine = np.linspace(-42, 42, 169)
    z = heights.interp(x=fine, y=fine).fillna(0).values
    axes = figure.add_axes((0.52, 0.02, 0.5, 1.08), projection="3d", facecolor="none")
    colours = LightSource(250, 50).shade(
        z, drawing.matplotlib.colormaps["viridis"], dx=0.5, dy=0.5, blend_mode="soft"
    )
    axes.plot_surface(
        *np.meshgrid(fine, fine), z, facecolors=colours, rstride=1, cstride=1, shade=False, antialiased=False
    )
    axes.set_box_aspect((84, 84, z.max()), zoom=1.25)
    axes.view_init(38, -35)
    axes.set_axis_off()
    figure.text(0.52, 0.52, "→", size=30, ha="center", va="center")
    figure.text(0.24, 0.03, "66 misaligned frames", size=11, ha="center")
    figure.text(0.77, 0.03, f"The specimen, {z.max():.0f} nm high", size=11, ha="center")
    return figure


def first_alignment(folder):
    """As in the tutorial's third step: eight frames, and the geometry that was stated."""
    job = cssi_dask.load_job(folder / "job.toml").model_dump(mode="json", exclude_none=True)
    job["detector"]["center_px"] = [BEAM_ROW, ROD_COLUMN]
    job["series"][0] |= {"incident_angle_deg": 0.27, "roll_deg": 0, "skip_frames": ["8-65"]}
    return cssi_dask.align(job).plot_landmarks()


SKETCHES = {
    "frame": parts_of_a_frame,
    "four-paths": four_paths,
    "landmarks": landmarks,
    "upside-down": upside_down,
    "standing-wave": standing_wave,
    "candlestick": candlestick,
    "rotation": rotation,
    "phase-shift": phase_shift,
    "coarse-pixels": coarse_pixels,
    "stray-pixels": stray_pixels,
    "masks": masks,
    "rolled": rolled,
    "other-files": other_files,
    "roughness": roughness,
    "doubtful-angles": doubtful_angles,
    "exit-angles": lambda: pair("The lowest rows are missing", hidden(np.arange(70)[:, None] > 20)),
    "over-subtracted": lambda: pair("Less too large a background", frame() - np.quantile(frame(), 0.93)),
    "beam-dropped": lambda: trace(lambda c, n: np.where(abs(n - 30) < 3, 0.2 * c, c), "The beam drops"),
    "flux-step": lambda: trace(lambda c, n: np.where(n > 40, 0.4 * c, c), "An attenuator goes in"),
    "repeated-frames": lambda: trace(lambda c, n: np.where(abs(n - 30) < 4, c[26], c), "A stale image"),
    "missing-frames": lambda: trace(
        lambda c, n: np.where(abs(n - 30) < 4, np.nan, c), "Seven files are lost"
    ),
}
