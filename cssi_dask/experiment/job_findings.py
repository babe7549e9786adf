"""The findings that `cssi check` prints and `cssi run` warns of."""

from cssi_dask.experiment.alignment_findings import alignment_finding
from cssi_dask.experiment.preparation import Experiment
from cssi_dask.physics.planning.findings import Finding, judge, of_series
from cssi_dask.physics.planning.sample_findings import judge_sample


def findings(experiment: Experiment, *, measure: bool = True) -> list[Finding]:
    """About the files, the geometry, and whether the two agree. To `measure` landmarks takes seconds."""
    bounds, scans = experiment.job.specimen, experiment.scans()
    found = [Finding("warning", "files", text) for series in experiment.series for text in series.warnings]
    faulty = experiment.job.simulation and experiment.job.simulation.faults
    for series in experiment.series:
        if (series.source or faulty) and (
            finding := alignment_finding(experiment, series.number, measure=measure)
        ):
            found.append(of_series(finding, series.number, len(scans)))
    found += judge(scans, bounds.diameter_nm, bounds.height_nm)
    return found + judge_sample(scans, bounds.diameter_nm, bounds.height_nm, experiment.job.contrast())
