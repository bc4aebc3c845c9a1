"""Calibrate the HYMOD rainfall-runoff model to measured river flows, and write the report.

The model and the five years of daily data, from a catchment of 1.783 square kilometres, ship with
SPOTPY (Houska, Kraft, Chamorro-Chavez and Breuer, 2015, PLoS ONE 10(12), e0145180).
"""

import importlib.resources
import sys

import pandas as pd
from spotpy.examples.hymod_python.hymod import hymod

import asktell
from asktell_adapters import report

LITRES_A_SECOND = 1.783e6 / 86400  # for one millimetre a day

file = importlib.resources.files("spotpy.examples.hymod_python") / "hymod_input.csv"
data = pd.read_csv(file, sep=";", index_col="Date", parse_dates=True, date_format="%d.%m.%Y")
data.columns = ["rain", "evaporation", "flow"]


def simulate(x):
    runoff = hymod(list(data.rain), list(data.evaporation), *x.values())
    return {"flow": LITRES_A_SECOND * pd.Series(runoff, data.index)}


space = {
    "capacity": asktell.Real(300, 1, 500),
    "spread": asktell.Real(0.5, 0.1, 2),
    "quick_share": asktell.Real(0.6, 0.1, 0.99),
    "slow_rate": asktell.Real(0.03, 0.001, 0.1, log=True),
    "quick_rate": asktell.Real(0.5, 0.1, 0.99),
}
match = asktell.Match(
    data[["flow"]],
    warm_up=data.index < "2013",
    validation=data.index >= "2016",
    source="hymod_input.csv of SPOTPY",
)
folder = sys.argv[1] if len(sys.argv) > 1 else "runs/hymod"
print(asktell.minimize(simulate, space, budget=80, seed=1, objective=match, campaign=folder))
print("report:", report(folder))
