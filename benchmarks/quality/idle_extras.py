"""A problem with something added that should cost it nothing."""

import dataclasses

import numpy as np

WORSE_BY = np.array([0, 0.02, 0.2])  # each category, of the start's size


def _size(problem):
    return max(abs(problem.mean(problem.start)), 1)


def with_limit(make):
    """A limit on the objective itself, which the start keeps and a wild probe may break."""
    problem = make()
    most = problem.mean(problem.start) + _size(problem)

    def simulate(x, seed):
        value = problem.simulate(x, seed)
        return np.array([value, value - most])

    return dataclasses.replace(
        problem, simulate=simulate, excesses=lambda x: (problem.mean(x) - most, 0)
    )


def with_category(make):
    """A last parameter with three categories, which starts at the best."""
    problem = make()
    offsets = WORSE_BY * _size(problem)
    return dataclasses.replace(
        problem,
        start=np.append(problem.start, 0),
        low=np.append(problem.low, 0),
        high=np.append(problem.high, len(offsets) - 1),
        whole=np.append(np.broadcast_to(problem.whole, problem.start.shape), True),
        has_category=True,
        simulate=lambda x, seed: problem.simulate(x[:-1], seed) + offsets[int(x[-1])],
        mean=lambda x: problem.mean(x[:-1]) + offsets[int(x[-1])],
    )


EXTRAS = {"limit": with_limit, "category": with_category}
