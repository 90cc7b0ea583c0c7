import numpy as np
from pytest import approx

from geolayer_coordinator.planner.heat import Conductors, HeatModel, steady_heat
from geolayer_coordinator.planner.paper import precache
from geolayer_coordinator.planner.workers import Workers
from tests.planner.cases import A, masks, problem, spelled


def conductors(*edges):
    u, v, conductance = zip(*edges, strict=True)
    return Conductors(np.array(u), np.array(v), np.array(conductance))


def test_one_step():
    # Vertex 0 has two colder neighbours: it sends 0.5 * 1/2 * 8 = 2, and 0.5 * 0.5/2 * 10 = 1.25.
    # Vertex 1 has one: it sends 0.5 * 1/1 * 2 = 1. Then all lose a tenth.
    heat = conductors((0, 1, 1.0), (2, 0, 0.5), (1, 2, 1.0)).step(np.array([10.0, 2, 0]))
    assert heat == approx([0.9 * 6.75, 0.9 * 3, 0.9 * 2.25])


def test_the_steady_state_of_two_vertices():
    # H0 = 0.9 (H0 + H1) / 2 + 1 and H1 = 0.9 (H0 + H1) / 2.
    assert steady_heat(conductors((0, 1, 1.0)), np.array([10.0, 0]), 0.5) == approx([5.5, 4.5], rel=0.03)


def test_heat_from_two_sources_adds_up_and_fades_with_distance():
    path = conductors(*((i, i + 1, 0.3) for i in range(5)))
    heat = steady_heat(path, np.array([9.0, 0, 9, 0, 0, 0]), 0)
    assert heat[1] > heat[3] > heat[4] > heat[5] > 0


def test_huge_counts_neither_diverge_nor_go_negative():
    case = problem("b" * 30, [(A, range(10), 1e9), (A, [0, 1], 3)], links=[(0, i) for i in range(1, 30)])
    model, reads = HeatModel(case), case.reads.count_by_item(30)
    heat = steady_heat(model.conductors(reads), model.first_heat(reads), 0)
    assert heat.min() > 0
    assert heat.sum() == approx(reads.sum(), rel=0.01)


def test_precaching_takes_unread_neighbours_and_the_edges_between_them():
    # Vertices 0-1-2-3 in a path, with the edges 4, 5 and 6. Only vertex 0 was read.
    links = [(0, 4), (4, 1), (1, 5), (5, 2), (2, 6), (6, 3)]
    case = problem("c" * 7, [(A, [0], 50)], links=links, owner=[0, 1, 2, 3, 0, 1, 2])
    assert spelled(precache(HeatModel(case), 0.5, Workers())) == ["a", "a", "", "", "a", "", ""]
    assert not precache(HeatModel(case), 1, Workers()).any()


def test_a_copy_is_cold_unless_it_or_a_held_neighbour_is_read():
    case = problem("cccc", [(A, [0], 50)], links=[(0, 1), (2, 3)])
    assert spelled(HeatModel(case).cold_copies(masks("abc", "ac", "ac", "c"))) == ["b", "", "a", ""]
