"""Size a clinic, modelled as a Ciw network: reception, then doctors, with some lab visits.

python examples/ciw_network.py [BUDGET]
"""

import sys

import ciw

import asktell

HOURS = 60
SPACE = {
    "receptionists": asktell.Integer(4, low=1, high=6),
    "doctors": asktell.Integer(5, low=3, high=12),
    "lab_rate": asktell.Real(8.0, low=1.5, high=12.0),
}


def hourly_cost(plan, seed):
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(8), None, None],
        service_distributions=[ciw.dists.Exponential(rate) for rate in (12, 2, plan["lab_rate"])],
        routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 0.2], [0.0, 1.0, 0.0]],
        number_of_servers=[plan["receptionists"], plan["doctors"], 1],
    )
    ciw.seed(seed)  # global state: run Ciw in processes (workers=), never in threads
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(HOURS)
    waited = sum(record.waiting_time for record in simulation.get_all_records())
    staff = 25 * plan["receptionists"] + 90 * plan["doctors"] + 12 * plan["lab_rate"]
    return staff + 40 * waited / HOURS


if __name__ == "__main__":
    budget = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    # The start is close to overload and so very noisy: it takes more runs to compare with.
    print(asktell.minimize(hourly_cost, SPACE, budget=budget, seed=1, workers=2, confirm=30))
