"""The homes' side of bulk loads and exports. geolayer.bulk.messages describes the steps."""

from __future__ import annotations

from typing import TYPE_CHECKING

from geolayer_node.loading.exporting import serve_exports
from geolayer_node.loading.service import Loads

if TYPE_CHECKING:
    from geolayer_node.node import Node


def serve(node: Node) -> None:
    Loads(node).serve()
    serve_exports(node)
