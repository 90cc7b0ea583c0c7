"""Bounds on one statement. docs/queries.md lists them for users."""

from typing import Final

STATEMENT_CHARACTERS_MAX: Final = 1 << 18  # parsing this many takes up to a second; data goes in parameters
PREPARE_S_MAX: Final = 10.0  # for parsing and binding, when no call's deadline bounds them
REPEATED_TOKENS_MAX: Final = 10_000  # that a < b < c and x:A:B may copy, beyond the statement's own length
NESTING_MAX: Final = 100  # of expressions, subqueries and values: each level costs Python stack frames
CLAUSES_MAX: Final = 100  # for the same reason; a run of CREATE clauses counts as one
MATCH_ELEMENTS_MAX: Final = 64  # vertices and edges in one MATCH, which bounds the search for a join order
EXPLAIN_S_MAX: Final = 10.0  # for planning, when no statement runs whose deadline would bound it
BATCH_ROWS: Final = 1 << 17  # large, because each batch can cost a WAN round at each step
PAIRS_MAX: Final = 4096  # a larger batch is not prefetched for, and reads whole lists between bound vertices
RESULT_ROWS: Final = 1 << 14  # rows handed to the caller at once
TRANSACTION_ROWS: Final = 1000  # in each batch of IN TRANSACTIONS, unless the statement says
PROCEDURE_BATCH_BYTES: Final = 16 << 20  # a procedure's rows move on when they weigh this much
CSV_ROW_CHARACTERS_MAX: Final = 1 << 21  # twice what the properties of one vertex may take
CSV_FIELDS_MAX: Final = 10_000
SURVEY_VERTICES_MAX: Final = 10_000  # procedures describe a larger graph by a sample of each label
SAMPLE_VERTICES: Final = 1000
SAMPLE_EDGES: Final = 100  # of each type, at each vertex
CACHED_STATEMENTS_MAX: Final = 512
CACHED_CHARACTERS_MAX: Final = 1 << 13  # longer statements hold literal data, and seldom come again
