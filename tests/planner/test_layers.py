import numpy as np
import pytest

from geolayer.cluster.layers import LayeredGraph, gap_thresholds_ms
from geolayer.cluster.topology import load_topology
from geolayer.errors import InvalidInput
from geolayer_coordinator.planner.scoring import build_layers
from geolayer_coordinator.planner.settings import Settings
from tests.planner.cases import LINE, A, B, C, D, problem


def groups(graph):
    return [layer.groups for layer in graph.layers[1:]]


def test_ties_fall_into_steps_of_100_ms():
    graph = LayeredGraph.build(LINE)
    assert groups(graph) == [((A, B), (C, D)), ((A, B, C, D),)]
    assert [bridge.cluster for bridge in graph.layers[1].bridge_subgraphs] == [((A,), (B,)), ((C,), (D,))]
    [top] = graph.layers[2].bridge_subgraphs
    assert top.cluster == ((A, B), (C, D))
    assert sorted(tie.rtt_ms for tie in top.ties) == [120, 150, 160, 190]
    assert graph.widening_masks[C] == (0b1100, 0b1111)


def test_a_threshold_belongs_to_the_layer_above_it():
    assert groups(LayeredGraph.build(LINE, thresholds_ms=[40]))[0] == ((A, B), (C,), (D,))


def test_only_edges_tie_dcs_and_a_last_layer_joins_the_rest():
    ties = np.zeros((4, 4))
    ties[A, C], ties[C, A], ties[D, C] = 2, 3, 1
    graph = LayeredGraph.build(LINE, ties)
    assert groups(graph) == [((A,), (B,), (C, D)), ((A, C, D), (B,)), ((A, B, C, D),)]
    assert [tie.edges for tie in graph.layers[2].ties] == [5]
    assert graph.layers[3].bridge_subgraphs[0].ties == ()


def test_layers_follow_an_inserted_edge():
    before = build_layers(problem("abcd", [], links=[(2, 3)]), Settings())
    after = build_layers(problem("abcd", [], links=[(2, 3), (0, 1)]), Settings())
    assert (groups(before)[0], groups(after)[0]) == (((A,), (B,), (C, D)), ((A, B), (C, D)))


def test_gaps_give_layers_where_fixed_steps_would_give_one():
    assert gap_thresholds_ms(LINE) == (30, 80)  # groups merge at 20, 40 and 120 ms
    assert len(set(groups(LayeredGraph.build(load_topology("europe8"))))) == 3


def test_bytes_round_trip():
    graph = LayeredGraph.build(load_topology("global8"))
    assert LayeredGraph.from_bytes(graph.to_bytes()) == graph
    with pytest.raises(InvalidInput, match="cannot be read"):
        LayeredGraph.from_bytes(graph.to_bytes()[:-9])


@pytest.mark.parametrize("thresholds", [[0], [100, 50], [float("nan")], [float("inf")]])
def test_bad_thresholds_are_refused(thresholds):
    with pytest.raises(InvalidInput, match="rising"):
        LayeredGraph.build(LINE, thresholds_ms=thresholds)
