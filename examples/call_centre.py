"""Staff a call centre: a SimPy model, optimized as a campaign that survives any stop.

Agents answer calls over three shifts and pass some on to specialists. Callers hang up when
their patience ends. When the queue is long, callers are offered a call back or sent to a paid
overflow service, and calls that run long are cut short and passed on. The question is the
least cost at which 95 % of callers reach an agent within 20 seconds.

    python examples/call_centre.py [CAMPAIGN_FOLDER]
"""

import math
import random
import sys

import simpy

import asktell
from asktell_adapters import report

SPACE = {
    "agents_morning": asktell.Integer(10, low=2, high=30),
    "agents_midday": asktell.Integer(10, low=2, high=30),
    "agents_evening": asktell.Integer(10, low=2, high=30),
    "specialists": asktell.Integer(6, low=1, high=10),
    "callback_at_queue": asktell.Integer(10, low=0, high=20),
    "overflow_after_min": asktell.Real(6.0, low=0.2, high=10.0),
    "escalate_after_min": asktell.Real(8.0, low=3.0, high=25.0),
    "callback_discount": asktell.Real(3.0, low=0.0, high=8.0),
}

SHIFT = 180  # minutes
CALLS_A_MINUTE = (1.5, 2.4, 0.7)
PROMPT = 1 / 3  # minutes
WAGE = {"agent": 0.45, "specialist": 0.8}  # a minute
COST = {"waiting": 0.6, "hang-up": 25.0, "overflow": 12.0, "escalation": 3.0}


class CallCentre:
    def __init__(self, plan, seed):
        self.plan = plan
        self.env = simpy.Environment()
        self.staff = [plan[f"agents_{shift}"] for shift in ("morning", "midday", "evening")]
        self.agents = simpy.PriorityResource(self.env, max(self.staff))
        self.specialists = simpy.Resource(self.env, plan["specialists"])
        self.waiting = self.calls = self.prompt = 0
        self.cost = SHIFT * (
            WAGE["agent"] * sum(self.staff) + WAGE["specialist"] * 3 * plan["specialists"]
        )
        # A stream for each source of randomness: two plans then meet the very same callers.
        sources = ("arrivals", "talk", "patience", "choice", "specialist")
        self.streams = {source: random.Random(f"{seed} {source}") for source in sources}

    def run(self):
        for shift, agents in enumerate(self.staff):
            for _ in range(self.agents.capacity - agents):
                self.env.process(self.empty_desk(shift))
        self.env.process(self.arrivals())
        self.env.run()
        return {"cost": self.cost, "service": self.prompt / self.calls}

    def empty_desk(self, shift):
        yield self.env.timeout(shift * SHIFT)
        with self.agents.request(priority=-1) as desk:
            yield desk
            yield self.env.timeout(max(0, (shift + 1) * SHIFT - self.env.now))

    def arrivals(self):
        while self.env.now < 3 * SHIFT:
            rate = CALLS_A_MINUTE[int(self.env.now // SHIFT)]
            yield self.env.timeout(self.streams["arrivals"].expovariate(rate))
            # All is drawn on arrival, needed or not, so that the streams stay in step.
            talk = self.streams["talk"].lognormvariate(1.5, 0.7)
            patience = self.streams["patience"].expovariate(1 / 4)
            takes_offer = self.streams["choice"].random()
            expert_talk = self.streams["specialist"].expovariate(1 / 5)
            self.env.process(self.call(talk, patience, takes_offer, expert_talk))

    def call(self, talk, patience, takes_offer, expert_talk):
        plan, env = self.plan, self.env
        self.calls += 1
        offered = self.waiting > plan["callback_at_queue"]
        called_back = offered and takes_offer < 1 - math.exp(-plan["callback_discount"] / 3)
        with self.agents.request(priority=int(called_back)) as agent:
            arrived = env.now
            if called_back:
                yield agent
                self.cost += plan["callback_discount"] + 0.1 * (env.now - arrived)
            else:
                self.waiting += 1
                answered = yield agent | env.timeout(min(patience, plan["overflow_after_min"]))
                self.waiting -= 1
                self.cost += COST["waiting"] * (env.now - arrived)
                if agent not in answered:
                    hung_up = patience < plan["overflow_after_min"]
                    self.cost += COST["hang-up" if hung_up else "overflow"]
                    return
                self.prompt += env.now - arrived <= PROMPT
            yield env.timeout(min(talk, plan["escalate_after_min"]))
        if talk > plan["escalate_after_min"]:
            with self.specialists.request() as specialist:
                passed_on = env.now
                yield specialist
                self.cost += COST["escalation"] + COST["waiting"] * (env.now - passed_on)
                yield env.timeout(expert_talk)


def one_day(plan, seed):
    return CallCentre(plan, seed).run()


def cost_of_a_day(plan, seed):
    return one_day(plan, seed)["cost"]


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else "runs/call-centre"
    question = {"objective": "cost", "constraints": ["service >= 0.95"], "budget": 600}
    try:
        print(asktell.minimize(one_day, SPACE, **question, seed=1, campaign=folder, workers=2))
    except KeyboardInterrupt:
        sys.exit(130)
    print(f"The report is in {report(folder)}. Open it in a browser.")
