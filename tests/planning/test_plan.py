import json
import pickle

import numpy as np
import pytest

import artiq_pca
from artiq_pca import InvalidPlan, Plan
from artiq_pca.lab.tables import Losses
from artiq_pca.planning.risk import predict_survival
from tests.planning.helpers import build_centred_target, draw_loads, draw_random_problem

EXAMPLE = {
    "initial": ["1000", "1000", "0010"],
    "target": ["0010", "0100", "0010"],
    "steps": [
        {"op": "capture", "sites": [[0, 0], [1, 0]]},
        {"op": "sweep", "from": [[0, 0], [1, 0]], "to": [[0, 1], [1, 1]]},
        {"op": "release", "sites": [[1, 1]]},
        {"op": "sweep", "from": [[0, 1]], "to": [[0, 2]]},
        {"op": "release", "sites": [[0, 2]]},
    ],
}


def test_small_plan_has_expected_metrics():
    plan = Plan.from_dict(EXAMPLE)
    cost = plan.cost(10, 7)
    assert (cost.captures, cost.releases, cost.distance, cost.moves, cost.time_us) == (1, 2, 2, 1.5, 44)
    assert (cost.atom_transfers, cost.atom_travel) == (4, 3)
    assert plan.site_transfers.tolist() == [[0, 0, 2, 0], [0, 2, 0, 0], [0, 0, 0, 0]]
    assert plan.site_travel.tolist() == [[0, 0, 2, 0], [0, 1, 0, 0], [0, 0, 0, 0]]
    assert plan.site_origin.tolist() == [[-1, -1, 0, -1], [-1, 4, -1, -1], [-1, -1, 10, -1]]
    assert (plan.final == plan.target).all()


def test_atom_totals_accumulate_over_moves():
    second_move = [
        {"op": "capture", "sites": [[0, 2]]},
        {"op": "sweep", "from": [[0, 2]], "to": [[0, 3]]},
        {"op": "release", "sites": [[0, 3]]},
    ]
    plan = Plan.from_dict(EXAMPLE | {"steps": EXAMPLE["steps"] + second_move})
    assert (plan.site_transfers[0].tolist(), plan.site_travel[0].tolist()) == ([0, 0, 0, 4], [0, 0, 0, 3])
    assert plan.site_origin[0].tolist() == [-1, -1, -1, 0]
    assert plan.validate_steps().vacancies == 1


def test_stage_durations_sum_to_total():
    target = build_centred_target(10, 10, (15, 15))
    cost = artiq_pca.plan(draw_loads(target, 1)[0], target, clear="all").cost()
    assert list(cost.stages) == ["compression", "postprocess", "ejection"]
    assert sum(stage.time_us for stage in cost.stages.values()) == cost.time_us


def test_plan_round_trips_through_json_and_pickle():
    rng = np.random.default_rng(0)
    for _ in range(30):
        plan = artiq_pca.plan(**draw_random_problem(rng))
        assert Plan.from_dict(json.loads(json.dumps(plan.to_dict()))).to_dict() == plan.to_dict()
        assert pickle.loads(pickle.dumps(plan)) == plan


@pytest.mark.parametrize(
    "name", ["initial", "target", "clear", "traps", "move_table", "final", "site_travel"]
)
def test_plan_arrays_are_read_only(name):
    plan = Plan.from_dict(EXAMPLE)
    with pytest.raises(ValueError, match="read-only"):
        getattr(plan, name)[0, 0] = 1
    with pytest.raises(AttributeError):
        setattr(plan, name, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": None}, "needs 'initial'"),
        ({"initial": ["1000", "100", "0010"]}, "one length"),
        ({"initial": ["1000", "1030", "0010"]}, "mark '3'"),
        ({"initial": ["0" * 600]}, "at most 512"),
        ({"target": ["0010"]}, "one shape"),
        ({"steps": "none"}, "needs 'steps'"),
        ({"steps": [3]}, "step 0"),
        ({"format_version": 4}, "Upgrade"),
    ],
)
def test_malformed_document_is_rejected(change, message):
    with pytest.raises(InvalidPlan, match=message):
        Plan.from_dict(EXAMPLE | change)


def test_chain_cost_counts_only_drops_and_sweep():
    steps = [
        {"op": "capture", "sites": [[0, 0], [0, 2], [0, 3]], "stage": "chain"},
        {"op": "release", "sites": [[0, 0]], "stage": "drop"},
        {"op": "sweep", "from": [[0, 2], [0, 3]], "to": [[0, 0], [0, 1]], "stage": "chain"},
        {"op": "release", "sites": [[0, 0], [0, 1]], "stage": "chain"},
    ]
    plan = Plan.from_dict({"format_version": 3, "initial": ["1021"], "target": ["21xx"], "steps": steps})
    cost = plan.cost(35, 30)
    assert (cost.time_us, cost.atom_transfers, plan.site_transfers.sum()) == (35 + 2 * 30, 0, 0)
    assert plan.site_origin.tolist() == [[2, 3, -1, -1]]
    assert plan.final_species.tolist() == plan.target_species.tolist() == [[2, 1, 0, 0]]
    assert plan.to_dict()["steps"] == steps


def test_move_group_must_use_one_aod():
    steps = [
        {"op": "capture", "sites": [[0, 0]], "stage": "moves", "aod": 3},
        {"op": "sweep", "from": [[0, 0]], "to": [[0, 1]], "stage": "moves", "aod": 3},
        {"op": "release", "sites": [[0, 1]], "stage": "moves", "aod": 3},
    ]
    document = {"initial": ["10"], "target": ["01"], "steps": steps}
    plan = Plan.from_dict(document)
    assert (plan.aods, plan.site_aods.tolist(), list(plan.cost().stages)) == (3, [[0, 0b100]], ["moves"])
    for aod, message in [(2, "step 2: one AOD is given atoms that another holds"), (5, "'aod' is 5")]:
        with pytest.raises(InvalidPlan, match=message):
            Plan.from_dict(document | {"steps": [*steps[:2], steps[2] | {"aod": aod}]})


def test_survival_uses_losses_of_each_species():
    steps = [
        {"op": "capture", "sites": [[0, 1]]},
        {"op": "sweep", "from": [[0, 1]], "to": [[0, 2]]},
        {"op": "release", "sites": [[0, 2]]},
    ]
    plan = Plan.from_dict({"initial": ["120"], "target": ["102"], "steps": steps})
    first, second = (Losses(per_transfer=loss, per_site=0.0) for loss in (0.01, 0.1))
    assert predict_survival(plan, [first, first], 0.0) == pytest.approx(0.99**2)
    assert predict_survival(plan, [first, second], 0.0) == pytest.approx(0.9**2)
