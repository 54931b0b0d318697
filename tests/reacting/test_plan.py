"""The tries that a bond change gets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nh_mpi.atoms.elements import free_elements
from nh_mpi.chemistry.changes import possible_changes
from nh_mpi.chemistry.graphs import BondGraph
from nh_mpi.inputs.smiles import from_smiles
from nh_mpi.reacting.plan import Plan

ATOMS, TOP = from_smiles("C=CO"), 4.0
ENOL = BondGraph(free_elements(ATOMS.numbers), ATOMS.positions.ravel())
CHANGES = possible_changes(ENOL, np.ones(len(ATOMS), bool))


def plan_of(changes):
    return Plan(0, {"tries": {}, "flexible": True}, graph=ENOL, changes=changes)


def test_change_that_was_met_by_chance_still_gets_a_try_of_its_own():
    plan, (_, key, _) = plan_of(CHANGES), CHANGES[0]
    plan.found[key] = 3.0
    due = plan.next_trial(TOP, True)
    assert (due.key, due.trial.afresh) == (key, False)


def test_wider_window_tries_again_what_went_too_high():
    plan = plan_of(CHANGES[:1])
    plan.memory["tries"][CHANGES[0][1]] = [["left_window", TOP], ["high_product", TOP]]
    assert plan.next_trial(TOP, True) is None
    assert not plan.next_trial(TOP + 1, True).trial.afresh


@given(st.sampled_from(CHANGES), st.lists(st.sampled_from(["no_saddle", "left_window", "no_product"]), min_size=7))
def test_tries_are_bounded_and_none_sets_out_from_a_product_that_does_not_exist(entry, endings):
    plan, tries, has_product = plan_of([entry]), [], True
    plan.memory["tries"][entry[1]] = tries
    while due := plan.next_trial(TOP, True):
        assert has_product or not due.trial.from_far_side
        ending = endings[len(tries)]
        has_product &= ending != "no_product" or not due.trial.from_far_side
        tries.append(["stalled" if ending == "no_product" and has_product else ending, TOP])
    assert 4 <= len(tries) <= 6
