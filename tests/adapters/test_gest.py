"""The generator, by the standard's rules and under libEnsemble and Xopt."""

import concurrent.futures as futures

import numpy as np
import pytest
from gest_api.vocs import VOCS, ContinuousVariable
from libensemble import Ensemble, specs
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens

import asktell
from asktell_adapters.gest import Generator

COST = {"cost": "MINIMIZE"}


def test_contract():
    vocs = VOCS(
        variables={"x": [0, 4], "n": {1, 2, 4, 8, 16}},
        objectives={"f": "MAXIMIZE"},
        constants={"k": 7},
    )
    generator = Generator(vocs, budget=120, seed=1, parallel=4, seed_name="seed")
    with pytest.raises(ValueError, match="points are ready"):
        generator.suggest(500)
    with pytest.raises(ValueError, match="never suggested"):
        generator.ingest([{"_id": 9999, "f": 1.0}])
    generator.ingest([{"x": 1.0, "n": 2, "f": 1.0}])
    for _ in range(30):
        points = generator.suggest(4)
        assert [set(point) for point in points] == [{"x", "n", "k", "_id", "seed"}] * 4
        generator.ingest(
            [p | {"f": -((p["x"] - 1) ** 2) - np.log2(p["n"] / 8) ** 2} for p in points]
        )
    assert generator.recommendation() == pytest.approx({"x": 1, "n": 8, "k": 7}, abs=0.1)


def test_an_asynchronous_generator_gives_any_number_of_points_at_any_time():
    vocs = VOCS(variables={"x": [0, 4], "y": [0, 4]}, objectives=COST)
    generator = Generator(vocs, budget=90, seed=1, parallel=4, asynchronous=True)
    out = generator.suggest()
    assert (len(out), generator.suggest()) == (4, [])
    for count in [7, 1, 3, 2] * 5:
        out += generator.suggest(count)
        assert min(point["_id"] for point in out) >= 0  # none is a stopgap
        back, out = out[-count:], out[:-count]
        generator.ingest([p | {"cost": (p["x"] - 1) ** 2 + (p["y"] - 3) ** 2} for p in back])
    assert generator.optimizer.evaluations == 65
    assert generator.recommendation() == pytest.approx({"x": 1, "y": 3}, abs=0.01)


@pytest.mark.parametrize(
    "change",
    [
        {"objectives": {"f": "EXPLORE"}},
        {"objectives": {"f": "MINIMIZE", "g": "MINIMIZE"}},
        {"variables": {"x": "CONTEXTUAL"}},
        {"variables": {"x": ContinuousVariable(domain=[0.2, 0.8], dtype=int)}},
    ],
)
def test_refuses_what_it_cannot_do(change):
    with pytest.raises(asktell.SettingsError):
        Generator(
            VOCS(**{"variables": {"x": [0, 1]}, "objectives": {"f": "MINIMIZE"}} | change),
            budget=50,
        )


def test_results_without_an_id_are_added_and_unusable_ones_are_left_out(caplog):
    generator = Generator(VOCS(variables={"x": [0, 4], "n": {1, 8}}, objectives=COST), budget=20)
    outside = {"x": 1.0, "n": 8, "cost": 2.0}
    generator.ingest([outside, outside | {"x": 2.0, "_id": np.nan}, {"x": 1.0, "cost": 3.0}])
    result = generator.optimizer.result()
    assert (result.added, result.evaluations) == (2, 0)
    assert caplog.text.count("left out") == 1


def test_a_batch_with_a_mistake_changes_nothing():
    generator = Generator(VOCS(variables={"x": [0, 4]}, objectives=COST), budget=20, parallel=2)
    first, second = generator.suggest(2)
    with pytest.raises(ValueError, match="has no cost"):
        generator.ingest([first | {"cost": 1.0}, second])
    assert generator.optimizer.evaluations == 0


def test_batches_stay_whole_when_the_search_ends_early():
    generator = Generator(VOCS(variables={"x": [0, 4]}, objectives=COST), budget=40, parallel=4)
    for batch in range(10):
        points = generator.suggest(4)
        assert len({point["_id"] for point in points}) == 4
        generator.ingest([point | {"cost": point["x"]} for point in points])
        if batch == 2:
            generator.optimizer.finish()
    assert generator.optimizer.done
    with pytest.raises(ValueError, match="finished"):
        generator.suggest(4)


def test_an_optimizer_that_holds_places_as_in_release_0_2_goes_on():
    generator = Generator(VOCS(variables={"n": {10, 20, 40}}, objectives=COST), budget=20)
    generator.optimizer = asktell.Optimizer({"n": asktell.Integer(1, 0, 2)}, budget=20, seed=1)
    generator.ingest([{"n": 40, "cost": 40}])
    while not generator.optimizer.done:
        generator.ingest([point | {"cost": point["n"]} for point in generator.suggest()])
    assert (generator.recommendation(), generator.optimizer.result().added) == ({"n": 10}, 1)


def plant(rules=("fifo", "edd", "random")):
    variables = {
        "x": [0, 4],
        "n": ContinuousVariable(domain=[0.5, 12], dtype=int),
        "rule": set(rules),
    }
    return VOCS(variables=variables, objectives=COST, constraints={"x-load": ["BOUNDS", 2, 9]})


def simulate(point):
    cost = (point["x"] - 1) ** 2 + (point["n"] - 3) ** 2 + 2 * (point["rule"] not in ("fifo", 1))
    return {"cost": cost, "x-load": point["x"]}


def assert_solved(generator, simulated):
    answer = generator.recommendation()
    assert (answer["n"], answer["rule"]) in [(3, "fifo"), (3, 1)]
    assert answer["x"] == pytest.approx(2, abs=0.05)
    assert len({point["seed"] for point in simulated}) > 1
    assert all(point["seed"] > 0 and point["n"] % 1 == 0 for point in simulated)


def test_libensemble_with_seeds_integers_categories_and_a_constraint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vocs, simulated = plant(), []
    generator = Generator(vocs, budget=160, parallel=4, seed=1, seed_name="seed")
    Ensemble(
        libE_specs=specs.LibeSpecs(
            nworkers=3, comms="threads", final_gen_send=True, disable_log_files=True
        ),
        sim_specs=specs.SimSpecs(simulator=lambda p: simulated.append(p) or simulate(p), vocs=vocs),
        gen_specs=specs.GenSpecs(generator=generator, vocs=vocs, batch_size=4),
        alloc_specs=specs.AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=specs.ExitCriteria(sim_max=160),
    ).run()
    assert_solved(generator, simulated)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 4])
def test_xopt_with_an_outside_point_and_a_crash(workers):
    xopt = pytest.importorskip("xopt")
    vocs, simulated = plant(rules=(1, 2, 5)), []  # Xopt takes no text

    def crashes_once(point):
        simulated.append(point)
        return 1 / 0 if len(simulated) == 9 else simulate(point)

    with futures.ThreadPoolExecutor(1) as pool:
        run = xopt.Xopt(
            generator=Generator(vocs, budget=160, parallel=workers, seed=1, seed_name="seed"),
            evaluator=xopt.Evaluator(function=crashes_once, max_workers=workers, executor=pool),
            strict=False,
        )
        run.evaluate_data({"x": 3.0, "n": 5, "rule": 5})
        while not run.generator.optimizer.done:
            run.step()
    assert_solved(run.generator, simulated[1:])
    assert run.generator.optimizer.result().added >= 1
