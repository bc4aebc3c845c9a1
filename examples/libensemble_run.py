"""libEnsemble runs the simulations, and asktell's gest-api generator chooses the points."""

import random

from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

from asktell_adapters.gest import Generator

BATCH, BUDGET = 4, 120


def simulate(point):
    noise = random.Random(int(point["seed"])).gauss(0, 0.1)
    return {"cost": (point["x"] - 1) ** 2 + (point["y"] + 2) ** 2 + noise}


if __name__ == "__main__":
    vocs = VOCS(variables={"x": [-5, 5], "y": [-5, 5]}, objectives={"cost": "MINIMIZE"})
    generator = Generator(vocs, budget=BUDGET, parallel=BATCH, seed=1, seed_name="seed")
    ensemble = Ensemble(
        libE_specs=LibeSpecs(nworkers=3, comms="threads", final_gen_send=True),
        sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=BATCH),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=BUDGET),
    )
    ensemble.run()
    print(generator.optimizer.result())
