"""The procedures that CALL reaches. Those whose names start with "#" stand behind SHOW and LOAD CSV."""

from typing import Final

from geolayer_node.cypher.procedures import apoc_merge, apoc_meta, catalog, csv_files, db_schema, system
from geolayer_node.cypher.semantics.signatures import Procedures

_PUBLIC: Final = (*apoc_merge.PROCEDURES, *apoc_meta.PROCEDURES, *db_schema.PROCEDURES, *system.PROCEDURES)

PROCEDURES: Final[Procedures] = {
    each.name.lower(): each for each in (*_PUBLIC, *catalog.listings(_PUBLIC), csv_files.LOAD_CSV)
}
