"""asktell and its peers, as the clock drives them. Each has `claim`, `finish` and `answer`."""

import numpy as np

from ..quality import ours, peers
from ..quality.scaled import Scaled


class Ours:
    def __init__(self, meter, workers, budget, **settings):
        stated, self._told = ours.statement_of(meter.problem)
        stated |= {"budget": budget, "parallel": workers, **settings}
        self._meter, self._opt = meter, ours.optimizer_for(meter.problem, meter.run, **stated)
        self.claim = self._opt.claim

    def finish(self, trial):
        self._opt.tell(trial, self._told(trial.x, self._meter.measure(trial.x, trial.seed)))

    def answer(self):
        return self._opt.result().x


class Tpe:
    """Optuna's, with the constant liar that its manual advises for parallel trials."""

    def __init__(self, meter, workers, budget):
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._view = Scaled(meter)
        self._box = peers.box_for_tpe(self._view)
        sampler = optuna.samplers.TPESampler(seed=meter.run, constant_liar=True)
        self._study = optuna.create_study(sampler=sampler)
        self._study.enqueue_trial({name: 0.0 for name, *_ in self._box})

    def claim(self, count):
        trials = [self._study.ask() for _ in range(count)]
        return [(trial, [trial.suggest_float(*entry) for entry in self._box]) for trial in trials]

    def finish(self, job):
        self._study.tell(job[0], self._view.measure(job[1], job[0].number))

    def answer(self):
        return self._view.point(np.array(list(self._study.best_params.values())))


class Cma:
    """pycma's, in generations of whole rounds of the workers, each on one seed."""

    def __init__(self, meter, workers, budget):
        usual = 4 + int(3 * np.log(len(meter.problem.start)))
        size = max(round(usual / workers), 1) * workers
        self._meter, (self._strategy, self._point) = meter, peers.cma_strategy(meter, popsize=size)
        self._waiting, self._told = self._strategy.ask(), []
        self._best = np.inf, meter.problem.start

    def claim(self, count):
        jobs, self._waiting = self._waiting[:count], self._waiting[count:]
        return jobs

    def finish(self, z):
        value = self._meter.measure_for_peer(self._point(z), self._strategy.countiter)
        self._best = min(self._best, (value, self._point(z)), key=lambda pair: pair[0])
        self._told.append((z, value))
        if len(self._told) == self._strategy.popsize:
            self._strategy.tell(*map(list, zip(*self._told, strict=True)))
            self._waiting, self._told = self._strategy.ask(), []

    def answer(self):
        is_noisy = self._meter.problem.noisy
        return self._point(self._strategy.result.xfavorite) if is_noisy else self._best[1]
