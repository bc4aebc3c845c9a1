"""The loss as a function of a run's outputs. The model fits the outputs, and never the loss.

A new kind of loss is a subclass of `Loss`, chosen in `loss_for`; its `value`, plus its prior's,
must be what the problem's own scoring gives a run. One that sums over residuals needs only an entry
in `methods/misfit.py`. The archive keeps a run's outputs only where `Task.matches` is set, which
also turns on all that serves a fit: its errors, its jumps and the sparse phase.

`outputs` is always an array whose last axis runs over the outputs.
"""

import abc

import numpy as np

from asktell.checks import Array, Indices
from asktell.methods.auto.evidence.archive import Archive
from asktell.methods.contract import Setup
from asktell.methods.misfit import SQUARES, Misfit
from asktell.methods.prior import NormalPrior

# More runs in a model average more noise, and reach where it fits less well.
RUNS_A_QUADRATIC_TERM, RUNS_A_JACOBIAN_COLUMN = 1.3, 6
LUCKY_SHARE_FOR_NUMBER, LUCKY_SHARE_FOR_SQUARES = 0.25, 0.1  # of runs, taken to be at the best


class Loss(abc.ABC):
    # Whether slopes of the outputs give the loss's curvature, by Gauss and Newton. Then the model
    # needs few runs, and is worth having at any noise.
    has_gauss_newton: bool
    lucky_share: float  # of noisy runs, which are taken to be as good as the best
    prior: NormalPrior | None = None  # which is known at every point, and so needs no model

    @abc.abstractmethod
    def outputs(self, archive: Archive, rows: Indices) -> Array:
        """Of runs that gave a result, as [run, output]."""

    @abc.abstractmethod
    def value(self, outputs: Array) -> Array: ...

    @abc.abstractmethod
    def derivatives(self, outputs: Array) -> tuple[Array, Array]:
        """The first derivative by each output at one point, and a second that is not below 0."""

    @abc.abstractmethod
    def runs_for_model(self, size: int) -> float:
        """How many runs it takes to model the loss well over `size` parameters."""

    def gauss_newton(self, outputs: Array, jacobian: Array) -> tuple[Array, Array]:
        """The gradient and the Gauss-Newton matrix, from a Jacobian as [output, parameter]."""
        first, second = self.derivatives(outputs)
        return first @ jacobian, jacobian.T * second @ jacobian

    def noise(self, outputs: Array, deviations: Array) -> tuple[float, float]:
        """The bias and the standard deviation of one run's loss, given those of its outputs.

        This is the delta method to second order, for independent normal noise.
        """
        first, second = self.derivatives(outputs)
        shifts = second * deviations**2 / 2
        return float(shifts.sum()), float(
            np.sqrt(np.sum((first * deviations) ** 2 + 2 * shifts**2))
        )


class Number(Loss):
    """The one output is the loss."""

    has_gauss_newton = False
    lucky_share = LUCKY_SHARE_FOR_NUMBER

    def outputs(self, archive: Archive, rows: Indices) -> Array:
        return archive.losses[rows, None]

    def value(self, outputs: Array) -> Array:
        return outputs[..., 0]

    def derivatives(self, outputs: Array) -> tuple[Array, Array]:
        return np.ones(1), np.zeros(1)

    def runs_for_model(self, size: int) -> float:
        return RUNS_A_QUADRATIC_TERM * (size + 1) * (size + 2) / 2


class Residuals(Loss):
    """The outputs are the residuals of a `Match`."""

    has_gauss_newton = True
    lucky_share = LUCKY_SHARE_FOR_SQUARES

    def __init__(self, misfit: Misfit = SQUARES, prior: NormalPrior | None = None) -> None:
        self._misfit, self.prior = misfit, prior

    def outputs(self, archive: Archive, rows: Indices) -> Array:
        return np.array([archive.residuals[row] for row in rows])

    def value(self, outputs: Array) -> Array:
        return np.asarray(self._misfit.terms(outputs).sum(axis=-1))

    def derivatives(self, outputs: Array) -> tuple[Array, Array]:
        """The second is that of reweighted least squares, whose parabola lies above the loss."""
        weights = 2 * self._misfit.weights(outputs)
        return weights * outputs, weights

    def runs_for_model(self, size: int) -> float:
        return RUNS_A_JACOBIAN_COLUMN * size


def loss_for(setup: Setup) -> Loss:
    return Residuals(setup.task.misfit, setup.domain.prior) if setup.task.matches else Number()
