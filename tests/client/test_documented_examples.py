"""Runs the examples of docs/api.md as they are written."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

ROOT = Path(__file__).resolve().parents[2]
BLOCKS = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs" / "api.md").read_text(), re.DOTALL)


def block_with(words):
    (block,) = (block for block in BLOCKS if words in block)
    return block


def printed_by(example, nodes, folder):
    script = f"address = {nodes.topology.dcs[0].address!r}\n{example}"
    return subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True)


@pytest.mark.parametrize(
    ("words", "output"),
    [("PutEdge(ines", "[['Kofi', 30]]\n"), ("asyncio.run", "[1]\n[2]\n"), ("def withdraw", "70\n")],
)
def test_the_python_examples(nodes, capsys, words, output):
    exec(block_with(words), {"address": nodes.topology.dcs[0].address})
    assert capsys.readouterr().out == output


def test_a_client_made_only_from_the_proto_file(nodes, tmp_path):
    (tmp_path / "proto").symlink_to(ROOT / "proto")
    subprocess.run(
        [sys.executable, *shlex.split(block_with("grpc_tools.protoc"))[1:]], cwd=tmp_path, check=True
    )
    example = block_with("GraphStub") + "import sys; assert 'geolayer' not in sys.modules"
    assert printed_by(example, nodes, tmp_path) == "42\n"


def test_health_and_reflection_are_served(nodes):
    with grpc.insecure_channel(nodes.topology.dcs[0].address) as channel:
        asked = health_pb2.HealthCheckRequest(service="geolayer.v1.Graph")
        assert (
            health_pb2_grpc.HealthStub(channel).Check(asked).status == health_pb2.HealthCheckResponse.SERVING
        )
        file = ProtoReflectionDescriptorDatabase(channel).FindFileContainingSymbol("geolayer.v1.Graph")
    assert {method.name for method in file.service[0].method} >= {"Get", "Put", "Delete", "Query"}
