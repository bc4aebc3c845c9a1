"""Build a MODFLOW 6 model with FloPy, and a PEST control file for its pilot points with pyEMU.

An aquifer lies between two rivers. Heads were read at 25 wells before any pumping. The forecast is
the drawdown at a wetland once a new well pumps. The program mf6 must be on the PATH.
"""

import os
import shutil
import sys

import flopy
import numpy as np
import pandas as pd
import pyemu

SIDE, CELL = 30, 100.0  # cells, and metres
CONDUCTIVITY, RECHARGE, PUMPING = 5.0, 3e-4, 1000.0  # m/d, m/d and m³/d
WELL, WETLAND = (0, 12, 17), (0, 18, 13)
GAUGED = [(0, row, column) for row in range(3, SIDE, 6) for column in range(3, SIDE, 6)]
SIGMA = 0.05  # m, of a reading
SD, LENGTH = 0.8, 800.0  # of the logarithm of the conductivity; and its correlation length, in m


def simulation(folder, conductivities):
    """Two steady periods: without the well, and with it."""
    sim = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(sim, nper=2, perioddata=[(1, 1, 1)] * 2)
    flopy.mf6.ModflowIms(sim, outer_dvclose=1e-9, inner_dvclose=1e-10, inner_maximum=500)
    model = flopy.mf6.ModflowGwf(sim, modelname="aquifer")
    flopy.mf6.ModflowGwfdis(model, nrow=SIDE, ncol=SIDE, delr=CELL, delc=CELL, top=0, botm=-30)
    flopy.mf6.ModflowGwfic(model, strt=10)
    flopy.mf6.ModflowGwfnpf(model, k={"filename": "k.txt", "data": conductivities[None]})
    flopy.mf6.ModflowGwfrcha(model, recharge=RECHARGE)
    rivers = [((0, row, column), 10.0) for row in range(SIDE) for column in (0, SIDE - 1)]
    flopy.mf6.ModflowGwfchd(model, stress_period_data=rivers)
    flopy.mf6.ModflowGwfwel(model, stress_period_data={1: [(WELL, -PUMPING)]})
    places = {f"h{i}": cell for i, cell in enumerate(GAUGED)} | {"wetland": WETLAND}
    records = [(name, "head", cell) for name, cell in places.items()]
    flopy.mf6.ModflowUtlobs(model, digits=12, continuous={"heads.csv": records})
    sim.write_simulation(silent=True)
    np.savetxt(os.path.join(folder, "k.txt"), conductivities)  # a line for each row, for pyEMU
    assert sim.run_simulation(silent=True)[0]
    return model, readings(folder)


def readings(folder="."):
    heads = pd.read_csv(os.path.join(folder, "heads.csv"), index_col=0).rename(columns=str.lower)
    found = heads.iloc[0].drop("wetland")
    found["drawdown"] = heads.wetland.iloc[0] - heads.wetland.iloc[1]
    found.rename("value").to_csv(os.path.join(folder, "readings.csv"), index_label="site")
    return found


def true_readings(rng):
    """Of a field that is drawn from the prior, and varies from cell to cell."""
    centres = CELL * np.array([*np.ndindex(SIDE, SIDE)])
    correlations = np.exp(-np.linalg.norm(centres[:, None] - centres, axis=2) / LENGTH)
    field = SD * np.linalg.cholesky(correlations) @ rng.normal(size=SIDE**2)
    return simulation("truth", CONDUCTIVITY * np.exp(field).reshape(SIDE, SIDE))[1]


def write_control_file(observed):
    model, _ = simulation("first", np.full((SIDE, SIDE), CONDUCTIVITY))
    pest = pyemu.utils.PstFrom(
        "first", "model", spatial_reference=model.modelgrid, remove_existing=True, echo=False
    )
    variogram = pyemu.geostats.ExpVario(1.0, LENGTH)
    pest.add_parameters(
        "k.txt",
        par_type="pilotpoints",
        par_name_base="k",
        pp_options={"pp_space": 3, "num_threads": 1},
        geostruct=pyemu.geostats.GeoStruct(variograms=variogram, transform="log"),
        lower_bound=np.exp(-4 * SD),
        upper_bound=np.exp(4 * SD),
    )
    pest.add_observations("readings.csv", index_cols="site", use_cols="value", prefix="r")
    pest.mod_sys_cmds.append("mf6")
    pest.add_py_function(__file__, "readings()", is_pre_cmd=False)
    control = pest.build_pst()
    control.model_command = [f'"{sys.executable}" forward_run.py']  # the Python that has pyEMU
    data = control.observation_data
    data["obsval"], data["weight"], data["obgnme"] = observed[data.site].values, 1 / SIGMA, "heads"
    data.loc[data.site == "drawdown", ["obsval", "weight", "obgnme"]] = 0, 0, "forecast"
    control.rename_observations(dict(zip(data.obsnme, data.site, strict=True)), "model")
    pest.build_prior(fmt="coo", filename="model/prior.jcb", sigma_range=8)
    control.pestpp_options |= {"parcov": "prior.jcb", "forecasts": "drawdown"}
    control.write("model/aquifer.pst", version=2)
    shutil.rmtree("first")


if __name__ == "__main__":
    rng = np.random.default_rng(3)
    truth = true_readings(rng)
    write_control_file(truth + rng.normal(0, SIGMA, len(truth)))
    print(f"The true drawdown is {truth.drawdown:.3f} m.")
