"""A bare ask/tell loop. It stops half way, and a second optimizer finishes from the checkpoint."""

import random

import asktell


def simulate(rate, servers, seed):
    return (10 + (rate - 2) ** 2 + (servers - 7) ** 2) * random.Random(seed).gauss(1, 0.05)


def work_until(opt, evaluations):
    while not opt.done and opt.result().evaluations < evaluations:
        for trial in opt.ask():
            opt.tell(trial, simulate(**trial.params, seed=trial.seed))
        opt.save("run.msgpack")


space = {
    "rate": asktell.Real(5.0, low=0.1, high=10.0),
    "servers": asktell.Integer(3, low=1, high=12),
}
work_until(asktell.Optimizer(space, budget=300, seed=1), 150)

resumed = asktell.Optimizer.load("run.msgpack")  # later, in any process
work_until(resumed, 300)
print(resumed.result())
