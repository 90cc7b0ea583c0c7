"""The systemd units' command lines, without systemd."""

import os
import shlex
import subprocess

import pytest

from geolayer.cluster.topology import load_topology
from geolayer_cli.commands.coordinator import coordinator
from geolayer_cli.commands.node import node
from tests.docker.base_image import ROOT


def words_of(unit, key, options=""):
    """`options` is OPTIONS in the unit's environment file."""
    lines = (ROOT / "deploy" / unit).read_text().replace("\\\n", " ").splitlines()
    (value,) = (line.removeprefix(f"{key}=") for line in lines if line.startswith(f"{key}="))
    return shlex.split(value.replace("$OPTIONS", options).replace("%i", "london"))


@pytest.mark.parametrize(
    ("options", "dashboard"),
    [
        ("", "127.0.0.1:7480"),
        ("--listen 0.0.0.0:7400", "127.0.0.1:7480"),
        ("--dashboard-listen 0.0.0.0:8000", "0.0.0.0:8000"),
    ],
)
def test_the_dashboard_moves_only_when_asked(options, dashboard):
    _, _, *arguments = words_of("geolayer-coordinator.service", "ExecStart", options)
    assert coordinator.make_context("coordinator", arguments).params["dashboard_listen"] == dashboard


def test_the_node_takes_the_options_that_the_docs_advise():
    options = "--listen 0.0.0.0:7401 --peer-listen 0.0.0.0:7402 --bolt-listen 0.0.0.0:7687"
    _, _, *arguments = words_of("geolayer-node@.service", "ExecStart", options)
    given = node.make_context("node", arguments).params
    topology = load_topology(ROOT / "deploy" / "topology.toml")
    assert given["bolt_listen"] == "0.0.0.0:7687" and given["clock_skew_ms"] > 0
    assert topology.dcs[topology.index(given["dc"])].bolt_address.endswith(":7687")


def test_a_node_waits_until_the_clock_is_synchronised(tmp_path):
    answers = "echo >>asked; [ $(wc -l <asked) -lt 3 ] && echo NTPSynchronized=no || echo NTPSynchronized=yes"
    for name, script in (("timedatectl", answers), ("sleep", "")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    command = words_of("geolayer-node@.service", "ExecStartPre")
    subprocess.run(command, cwd=tmp_path, env={"PATH": f"{tmp_path}:{os.defpath}"}, check=True)
    assert (tmp_path / "asked").read_text() == "\n" * 3
