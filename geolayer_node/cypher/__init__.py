"""The openCypher engine: `syntax` parses, `binding` resolves names, then `planning` and `running`.

It sees a node only through the protocols of `geolayer_node.model.graph`.
"""

from geolayer_node.cypher.facilities import NO_FACILITIES, Facilities
from geolayer_node.cypher.faults import SchemaRuleExists
from geolayer_node.cypher.statement import Statement, prepare

__all__ = ["NO_FACILITIES", "Facilities", "SchemaRuleExists", "Statement", "prepare"]
