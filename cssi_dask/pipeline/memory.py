"""How much memory a job's largest task takes."""

from cssi_dask.pipeline.experiment import Experiment


def task_memory_bytes(experiment: Experiment, until: str = "report") -> int:
    """Beyond what an idle worker holds."""
    grid = experiment.grid
    fine = grid.refined(experiment.job.reconstruction.grid_refinement)
    planes = 4 * grid.layers + 10
    reduction = 3 * 8 * planes * (2.1 * grid.fft_size) ** 2 + 4e8
    phasing = 40 * fine.layers * fine.fft_size**2 * len(experiment.series)
    return int(max(reduction, phasing))
