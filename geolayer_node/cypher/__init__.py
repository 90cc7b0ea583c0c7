"""The openCypher engine: `syntax` parses, `binding` resolves names, `planning` orders steps, `running` runs them.

It sees a node only through the protocols of `geolayer_node.graph`.
"""

from geolayer_node.cypher.statement import Statement, prepare

__all__ = ["Statement", "prepare"]
