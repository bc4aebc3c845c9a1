"""How many servers a desk needs, with salabim and common random numbers."""

import random

import salabim

import asktell


def simulate(x, seed):
    env = salabim.Environment(random_seed=seed, yieldless=False)
    gaps = salabim.Exponential(0.5, randomstream=random.Random(f"{seed} arrive"))
    work = salabim.Exponential(1, randomstream=random.Random(f"{seed} serve"))
    desk = salabim.Resource(capacity=x["servers"])

    class Customer(salabim.Component):
        def process(self):
            duration = work.sample()
            yield self.request(desk)
            yield self.hold(duration)

    salabim.ComponentGenerator(Customer, iat=gaps, number=100)
    env.run()
    return x["servers"] + 10 * desk.requesters().length_of_stay.mean()


space = {"servers": asktell.Integer(8, low=1, high=10)}
print(asktell.minimize(simulate, space, budget=70, confirm=12, seed=1))
