import json
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner
from pytest import approx

from geolayer.cluster.bulk.findings import Findings
from geolayer.cluster.policy import Policy
from geolayer.errors import InvalidInput
from geolayer_cli import planning_files as files
from geolayer_cli.commands.plan import plan
from geolayer_coordinator.planner.problem import Problem
from geolayer_coordinator.planner.scoring import score
from tests.planner.cases import LINE_TEXT, A, problem, random_problem, spelled

ITEMS = "item,home,bytes,src,dst,labels\nzoë,d,1500,,,Person\n007,c,2000,,,\ne,d,100,zoë,007,\n"
TRACE = (
    '{"op":"read","origin":"a","items":["zoë","e","007"],"count":10,"slo_ms":100}\n'
    '{"op":"write","origin":"d","items":["e"]}\n'
)


def invoke(*arguments):
    result = CliRunner().invoke(plan, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.stdout


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*more, items=ITEMS, trace=TRACE, encoding="utf-8"):
        (tmp_path / "line.toml").write_text(LINE_TEXT)
        (tmp_path / "items.csv").write_bytes(items.encode(encoding))
        (tmp_path / "trace.jsonl").write_bytes(trace.encode(encoding))
        return invoke("--topology", "line.toml", "--items", "items.csv", "--trace", "trace.jsonl", *more)

    return run


def test_it_writes_the_copies_and_shows_home_and_full(run, tmp_path):
    document = run("--out", "out.csv", "--json")
    assert (tmp_path / "out.csv").read_text("utf-8") == "item,dc\nzoë,a\n007,a\ne,a\n"
    assert list(document["scores"]) == ["auto", "home", "full"]
    assert document["scores"]["home"]["cost_usd"]["read"] == approx(10 * (0.3 + 36) / 1e6)
    assert "The current placement stays" in run("--current", "out.csv")


def test_residency_covers_a_vertex_and_its_edges(run, tmp_path):
    (tmp_path / "policy.toml").write_text('[[residency]]\nlabel="Person"\nhomed_in=["c","d"]\n')
    shown = run("--policy", "policy.toml", "--strategy", "full", "--out", "out.csv")
    assert (tmp_path / "out.csv").read_text("utf-8") == "item,dc\n007,a\n007,b\nzoë,c\ne,c\n007,d\n"
    assert "line 1: 152 ms against 100: residency rules keep" in shown
    unlabelled = ITEMS.replace("Person", "")
    for items in (unlabelled, unlabelled.replace("zoë,007,", "zoë,007,Person")):
        with pytest.raises(InvalidInput, match=r"no vertex of items\.csv has that label"):
            run("--policy", "policy.toml", items=items)


def test_the_solvers_bound_says_when_it_counts_latency(run):
    assert "on the planned trace." in run("--strategy", "optimal")
    assert "its priced latency included" in run("--strategy", "optimal", "--latency-price", 1)


def test_the_curve(run, tmp_path):
    trace = TRACE.replace(',"slo_ms":100', "").replace('["e"]', '["e"],"count":400')
    points = run("--curve", "curve.svg", "--json", trace=trace)["curve"]
    assert points[0]["mean_ms"] > points[-1]["mean_ms"] == 0
    labels = {text.text for text in ElementTree.parse(tmp_path / "curve.svg").iterfind(".//{*}text")}
    assert {"auto", "home", "full"} <= labels


@pytest.mark.parametrize(
    "variant",
    [
        {"encoding": "utf-16"},
        {"encoding": "utf-8-sig"},
        {"encoding": "cp1252"},
        {
            "items": "Our items\n\n" + ITEMS.replace("\n", "\r\n\r\n"),
            "trace": TRACE.replace("\n", "\r\n\r\n"),
        },
        {"items": ITEMS.replace(",", ";").replace("1500", "1.500,0").replace("2000", "2 000")},
        {"items": ITEMS.replace("item,home", " Item , HOME").replace(",d,1500", ', D ,"1,500"')},
        {"trace": TRACE.replace('"op":"read"', '"Op":"READ","at":5').replace(":10,", ':"10",')},
        {"trace": TRACE.replace('"zoë",', '"zoe\u0308 ","e",').replace('["e"]', '["e"],"slo_ms":null')},
        {"trace": "[\n" + TRACE.replace("}\n{", "},\n{") + "]\n"},
    ],
)
def test_files_as_people_save_them(run, variant):
    assert run("--json", **variant) == run("--json")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("items", "007,c", "zoë,c", "line 3, column item: 'zoë' is listed twice"),
        ("items", "007,c", "007,mars", "line 3, column home: 'mars' is not a DC"),
        ("items", "2000", "-1", "line 3, column bytes: '-1' is not a whole number"),
        ("items", "2000", "2.5", "line 3, column bytes: '2.5' is not a whole number"),
        ("items", "2000", "9" * 19, "line 3, column bytes"),
        ("items", "2000", "", "line 3, column bytes: an empty cell"),
        ("items", "zoë,007", "zoë,8", "line 4, column dst: '8' is not an item"),
        ("items", "zoë,007", ",007", "line 4, column dst: .* no src"),
        ("items", "bytes", "size", "no header with the columns item, home, bytes"),
        ("trace", '"007"', "7", "line 1: '7' is not an item"),
        ("trace", '"write"', '"scan"', "line 2: the op 'scan'"),
        ("trace", '"d"', '"mars"', "line 2: the origin 'mars'"),
        ("trace", ":10,", ":-1,", r"line 1: .*\$.count"),
        ("trace", ":10,", ":1e-300,", "line 1: count is 1e-300, too small to plan with"),
        ("trace", ":10,", ':10,"samples":1e-300,', "line 1: samples is 1e-300, too small"),
        ("trace", ":10,", ':10,"part_bytes":[0],', "line 1: it has 3 items but 1 part_bytes"),
        ("trace", ":10,", ':10,"steps":[0],', "line 1: it has 3 items but 1 steps"),
        ("trace", '["e"]}', '["e"', "line 2: .*truncated"),
        ("trace", '["e"]', "[" * 9999, "line 2"),
        ("trace", TRACE, "\n", "has no requests"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_files_are_placed_and_explained(run, tmp_path, file, old, new, message):
    (tmp_path / "out.csv").write_text("kept")
    with pytest.raises(InvalidInput, match=message):
        run("--out", "out.csv", **{file: {"items": ITEMS, "trace": TRACE}[file].replace(old, new)})
    assert (tmp_path / "out.csv").read_text() == "kept"


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_least_and_the_largest_count_in_one_trace(run):
    trace = TRACE.replace(":10,", ":1e15,").replace('["e"]', '["e"],"count":1e-100')
    assert run("--json", trace=trace)["scores"]["auto"]["mean_ms"] == 0


def test_an_input_is_never_overwritten(run):
    with pytest.raises(InvalidInput, match="already an input"):
        run("--out", "./items.csv")


def written_and_read(tmp_path, case):
    files.write_problem(tmp_path, case, [f'{item}>"A,B"' for item in range(len(case.items))])
    items = files.read_items(tmp_path / "items.csv", case.topology, Policy(), Findings())
    trace = files.read_trace(tmp_path / "trace.jsonl", items, case.topology, Findings())
    links = files.read_links(tmp_path / "links.csv", items, Findings())
    return Problem(case.topology, items.items, trace.reads, trace.writes, links), trace


def test_a_written_problem_reads_back(tmp_path):
    case = random_problem(2, restricted=True, steps=True).scaled(7.5)
    again, trace = written_and_read(tmp_path, case)
    assert spelled(again.allowed) == spelled(case.allowed)
    assert score(again, again.allowed) == score(case, case.allowed)
    assert trace.count_per_sample == approx(7.5)


def test_indexes_and_parts_of_items_read_back(tmp_path):
    case = problem("bbb", [(A, [0, 1, 2], 1, 100, [0, 1, 2])], links=[(0, 1)], owner=[0, 0, 0])
    case = replace(case, reads=replace(case.reads, part_bytes=np.array([0, 48, 0])))
    again, _ = written_and_read(tmp_path, case)
    assert again.is_index.tolist() == [False, False, True]
    assert score(again, again.homes) == score(case, case.homes)


def on_workload(shared, name, topology, *more):
    folder = shared / "workloads" / name
    inputs = ("--items", folder / "items.csv", "--trace", folder / "history.jsonl")
    return invoke("--topology", topology, *inputs, "--json", *more)


# The figures to beat are those of one minimum cut for each DC, with smoothed read rates.
@pytest.mark.parametrize(
    ("name", "cost", "mean_ms"), [("wiki-repeat", 91_200, 30.3), ("wiki-fresh", 110_700, 47.0)]
)
def test_the_independent_scorer_agrees_and_auto_beats_a_plain_minimum_cut(
    shared, tmp_path, name, cost, mean_ms
):
    folder, out = shared / "workloads" / name, tmp_path / "out.csv"
    document = on_workload(shared, name, "global8", "--test", folder / "test.jsonl", "--out", out)
    arguments = [shared / "topologies/global8.toml", folder / "items.csv", folder / "test.jsonl", out]
    theirs = json.loads(subprocess.check_output([sys.executable, shared / "referee/score.py", *arguments]))
    ours = document["scores"]["auto"]
    ours |= {term: usd * 1e6 for term, usd in ours["cost_usd"].items()}
    assert {figure: ours[figure] for figure in theirs} == approx(theirs, rel=1e-9)
    assert theirs["total"] < cost
    assert theirs["mean_ms"] < 0.8 * mean_ms
    assert document["unmet_slos"] == []


def test_auto_is_within_2_percent_of_the_solvers_bound(shared):
    exact = ("--no-predict", "--latency-price", 0, "--lambda-skew", 0)
    document = on_workload(
        shared, "wiki-small", "alibaba4", *exact, "--strategy", "optimal", "--beside", "auto"
    )
    assert 1 <= document["scores"]["auto"]["cost_usd"]["total"] / document["cost_bound_usd"] < 1.02
