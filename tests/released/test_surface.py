"""Every name, argument, command, flag, RPC and field of the release is still there."""

import json


def test_nothing_is_gone_and_nothing_more_is_required(release, today):
    then, now = (json.loads(code.run("list_surface")) for code in (release, today))
    samples = {"Client.query: takes slo_ms", "geolayer load --format snap", "Conflict is a Error"}
    assert samples <= set(then["offered"]) and any(each.startswith("rpc ") for each in then["offered"])
    assert sorted(set(then["offered"]) - set(now["offered"])) == []
    added = [pair for pair in now["required"] if pair not in then["required"]]
    assert [(name, argument) for name, argument in added if name in then["offered"]] == []
