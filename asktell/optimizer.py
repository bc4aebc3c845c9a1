"""The public optimizer: the state machine, with its checkpoints."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from asktell.errors import CheckpointError, SettingsError
from asktell.machine import notes
from asktell.machine.changes import Change
from asktell.machine.result import Result
from asktell.machine.transitions import StateMachine
from asktell.methods.method import Method
from asktell.problem.match import Match
from asktell.problem.settings import Settings
from asktell.problem.space import BoundsLike, Space, SpaceLike
from asktell.storage import checkpoint, files
from asktell.storage.handle import Handle


class Optimizer(Handle):
    """Hands out points, takes their results, and can be saved at any moment.

    >>> opt = Optimizer({"rate": Real(5.0, low=0.1, high=10.0)}, budget=100, seed=1)
    >>> while not opt.done:
    ...     for trial in opt.ask():
    ...         opt.tell(trial, (trial.params["rate"] - 2) ** 2)
    >>> round(opt.result().params["rate"], 2)
    2.0

    Args:
        space: Names mapped to `Real`, `Integer` and `Choice`; or `Plans`; or a start vector.
        budget: The most evaluations to make, calibration, failures and confirmation included.
        method: A name from `METHODS`, or a `Method` with options.
        seed: Decides every direction and every trial's seed. Drawn and stored if left out.
        bounds: For a start vector, one `(low, high)` pair an entry; None is an open end.
        scale: For a start vector, the size of a meaningful change; inferred if left out.
        maximize: Seek the highest value.
        parallel: Widen each step to about this many trials.
        common_seeds: Give trials that are differenced the same seed.
        confirm: Evaluations kept to measure the answer and the start on fresh seeds.
            By default about 2 % of the budget for auto, and none for a named method.
        start_from: An earlier result. Parameters that it names start there, within the new bounds.
        objective: An output's name, an expression of outputs and parameters, or a `Match`.
        constraints: Comparisons as text, over parameters and outputs.
        tolerance: auto finishes early once it expects to gain less than this.
        max_seed: No trial's seed is larger.
        resolution: By name, the least change that the simulator can see, as (absolute, relative).
        asynchronous: Hand out more trials whatever is still out, and learn from each as it comes.
            The path then depends on the order of the calls.
        trade_off: A limit whose level is swept, as in "service >= 0.7 to 0.95". See `Result.curve`.
        scenarios: Names mapped to settings, or a list of settings. Each seed belongs to one, and a
            trial's `params` include its settings.
        scenario_weights: Their shares of the seeds and of every mean, by name or in order.
    """

    def __init__(
        self,
        space: SpaceLike,
        *,
        budget: int,
        method: Method | str = "auto",
        seed: int | None = None,
        bounds: BoundsLike | None = None,
        scale: npt.ArrayLike | None = None,
        maximize: bool = False,
        parallel: int = 1,
        common_seeds: bool = True,
        confirm: int | None = None,
        start_from: Result | None = None,
        objective: str | Match | None = None,
        constraints: Sequence[str] | None = None,
        tolerance: float | None = None,
        max_seed: int | None = None,
        resolution: Mapping[str, tuple[float, float]] | None = None,
        asynchronous: bool = False,
        trade_off: str | None = None,
        scenarios: Any = None,
        scenario_weights: Any = None,
    ) -> None:
        stated = Space.of(space, bounds, scale).with_scenarios(scenarios, scenario_weights)
        settings = Settings.checked(
            stated,
            first_budget=budget,
            method=method,
            seed=seed,
            maximize=maximize,
            parallel=parallel,
            common_seeds=common_seeds,
            confirm=confirm,
            objective=objective,
            constraints=constraints,
            tolerance=tolerance,
            max_seed=max_seed,
            resolution=resolution,
            asynchronous=asynchronous,
            trade_off=trade_off,
        )
        for i in np.flatnonzero(stated.centres != settings.space.centres):
            raise SettingsError(
                f"parameter {stated.names[i]}: preferred is the centre of a prior, so it needs "
                "prior, or a Prior that names it"
            )
        if start_from is not None:
            if not isinstance(start_from, Result):
                raise SettingsError(
                    "start_from must be a Result, such as Campaign.open(path).result()"
                )
            settings = settings.starting_at(start_from.params)
        self._machine = StateMachine(settings)
        for note in notes.on_the_method(self._machine):
            logging.getLogger("asktell").warning("%s", note)

    def _reading(self) -> StateMachine:
        return self._machine

    _writing = _reading

    def _commit(self, changes: Sequence[Change], details: dict[str, Any]) -> None:
        for change in changes:
            self._machine.apply(change)

    def to_bytes(self) -> bytes:
        """The whole state, as one msgpack document."""
        return checkpoint.to_bytes(self._machine)

    @classmethod
    def from_bytes(cls, b: bytes) -> Self:
        if not isinstance(b, bytes | bytearray | memoryview):
            raise CheckpointError(
                f"from_bytes takes bytes, not {type(b).__name__}; load takes a path"
            )
        try:
            return cls._unsealed(bytes(b))
        except CheckpointError as error:
            raise type(error)(f"cannot load the checkpoint: {error}") from error.__cause__

    def save(self, path: files.PathLike) -> None:
        """Write a checkpoint, synced to disk. If that fails, the file before it is untouched."""
        try:
            files.write_atomically(Path(path).resolve(), self.to_bytes())
        except OSError as error:
            raise CheckpointError(
                f"cannot save {path}: {error.strerror}; mend that, or save elsewhere"
            ) from error

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        try:
            return cls._unsealed(files.read_whole(Path(path)))
        except CheckpointError as error:
            raise CheckpointError(f"cannot load {path}: {error}") from error.__cause__

    @classmethod
    def _unsealed(cls, data: bytes) -> Self:
        self = cls.__new__(cls)
        self._machine = checkpoint.from_bytes(data)
        return self

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return self.from_bytes, (self.to_bytes(),)
