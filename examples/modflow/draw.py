"""Draw the fitted field at its pilot points, its uncertainty, and the forecast."""

import numpy as np
import pyemu
from matplotlib.figure import Figure

import asktell

with asktell.Campaign.open("fit.campaign") as campaign:
    result = campaign.result()
points = pyemu.Pst("model/aquifer.pst").parameter_data
x, y = points.j.astype(float), -points.i.astype(float)  # the column and the row
logs = np.log([result.params[name] for name in points.index])
ends = np.log([result.params_interval[name] for name in points.index])

figure = Figure(figsize=(10, 3), layout="constrained")
*maps, bars = figure.subplots(1, 3, width_ratios=(1, 1, 0.8))
panels = {
    "Conductivity: ln of its multiplier": (logs, "BrBG"),
    "Half the width of its 95 % interval": (np.ptp(ends, axis=1) / 2, "viridis"),
}
for axes, (title, (values, colours)) in zip(maps, panels.items(), strict=True):
    figure.colorbar(axes.tricontourf(x, y, values, levels=12, cmap=colours))
    axes.plot(x, y, "k.", ms=2)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])

forecast = result.forecasts["drawdown"]
for place, key in enumerate(["prior_interval", "interval"]):
    bars.plot([place, place], forecast[key], lw=12, solid_capstyle="butt")
bars.plot(1, forecast["value"], "k_", ms=22)
bars.set_xticks([0, 1], ["No data", "Calibrated"])
bars.set(title="Drawdown, in m", xlim=(-0.6, 1.6))
figure.savefig("modflow.png", dpi=90, metadata={"Software": None})
