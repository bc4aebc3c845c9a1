"""An ask/tell optimizer for expensive, noisy simulators that can stop and resume exactly."""

import importlib
from typing import TYPE_CHECKING, Any

from asktell.errors import AskTellError, CampaignError, CheckpointError, SettingsError, TrialError
from asktell.machine.result import Result
from asktell.machine.trial import Trial
from asktell.methods.method import METHODS, Method
from asktell.optimizer import Optimizer
from asktell.problem.match import Match
from asktell.problem.parameters import Choice, Integer, Real
from asktell.problem.plans import Plans
from asktell.problem.prior import Prior

if TYPE_CHECKING:
    from asktell.campaign import Campaign
    from asktell.running.estimation import estimate
    from asktell.running.minimize import minimize

__version__ = "0.5.0"
__all__ = [
    "METHODS",
    "AskTellError",
    "Campaign",
    "CampaignError",
    "CheckpointError",
    "Choice",
    "Integer",
    "Match",
    "Method",
    "Optimizer",
    "Plans",
    "Prior",
    "Real",
    "Result",
    "SettingsError",
    "Trial",
    "TrialError",
    "estimate",
    "minimize",
]

# These bring in file locks and process pools, which a bare ask/tell loop has no use for.
_ON_FIRST_USE = {
    "Campaign": "asktell.campaign",
    "estimate": "asktell.running.estimation",
    "minimize": "asktell.running.minimize",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'asktell' has no attribute {name!r}")
    return getattr(importlib.import_module(_ON_FIRST_USE[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
