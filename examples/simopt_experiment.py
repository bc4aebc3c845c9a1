"""asktell as a solver in one of SimOpt's own experiments."""

import numpy as np
from simopt.experiment_base import ProblemSolver

from asktell_adapters.simopt import Solver

if __name__ == "__main__":
    experiment = ProblemSolver(
        solver=Solver(),
        problem_name="SAN-1",
        problem_fixed_factors={"budget": 1000},
        create_pickle=False,
    )
    experiment.run(n_macroreps=3, n_jobs=1)
    experiment.post_replicate(n_postreps=100)
    start, end = np.mean([[run[0], run[-1]] for run in experiment.all_est_objectives], axis=0)
    print(f"The mean objective went from {start:.2f} to {end:.2f}")
