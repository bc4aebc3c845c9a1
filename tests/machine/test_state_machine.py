"""Any mix of calls keeps the optimizer on the path of a plain loop."""

import hypothesis
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import asktell
from helpers import SPACE, VARIANTS, flaky, reloaded, run

picks = st.integers(0, 1000)


class AnyCalls(RuleBasedStateMachine):
    @initialize(method=st.sampled_from(VARIANTS), parallel=st.sampled_from([1, 4]))
    def begin(self, method, parallel):
        parallel = 1 if method.sequential else parallel
        self.opt = asktell.Optimizer(
            SPACE, budget=40, seed=5, method=method, parallel=parallel, confirm=3
        )
        self.plain = reloaded(self.opt)
        self.budget, self.claimed, self.told = 40, set(), []

    def pick(self, number):
        return self.opt.ask()[number % len(self.opt.ask())]

    @rule(limit=st.integers(1, 5))
    def ask(self, limit):
        assert self.opt.ask(limit) == self.opt.ask()[:limit]

    @rule(n=st.integers(1, 5))
    def claim(self, n):
        free = [trial for trial in self.opt.ask() if trial.id not in self.claimed]
        assert self.opt.claim(n) == free[:n]
        self.claimed |= {trial.id for trial in free[:n]}

    @precondition(lambda self: not self.opt.done)
    @rule(number=picks)
    def release(self, number):
        self.opt.release(self.pick(number))
        self.claimed.discard(self.pick(number).id)

    @rule(numbers=st.lists(picks, min_size=1, max_size=12))
    def tell_or_fail(self, numbers):
        for number in numbers:
            if self.opt.done:
                return
            trial = self.pick(number)
            if flaky(trial) is None:
                self.opt.fail(trial, "crashed")
            else:
                self.opt.tell(trial, flaky(trial))
            self.told.append(trial)
            # The plain loop follows whenever a whole block has been told.
            if all(awaited in self.told for awaited in self.plain.ask()):
                run(self.plain, flaky, until=len(self.plain.ask()))

    @precondition(lambda self: self.told)
    @rule(number=picks)
    def tell_again(self, number):
        trial, before = self.told[number % len(self.told)], self.opt.to_bytes()
        self.opt.tell(trial, flaky(trial))
        with pytest.raises(asktell.AskTellError, match="already"):
            self.opt.tell(trial, -123.0)
        assert self.opt.to_bytes() == before

    @rule(n=st.integers(0, 9))
    def extend(self, n):
        self.budget += n
        self.opt.extend(n)
        self.plain.extend(n)

    @rule()
    def reload(self):
        self.opt = reloaded(self.opt)

    @invariant()
    def is_on_the_plain_path(self):
        assert self.opt.ask() == [trial for trial in self.plain.ask() if trial not in self.told]
        assert self.opt.done == (self.opt.ask() == [])
        assert self.opt.result().evaluations == len(self.told)
        assert len(self.told) + len(self.opt.ask()) <= self.budget


TestAnyCalls = AnyCalls.TestCase
TestAnyCalls.settings = hypothesis.settings(max_examples=40, stateful_step_count=40)
