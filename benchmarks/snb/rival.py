"""The same data and queries in embedded Kùzu, on one thread.

Posts and comments share one table, because Kùzu can use a primary key only within a table. A query has a
file in kuzu_queries/ only where Kùzu's dialect or this schema needs other text than GeoLayer gets.
"""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from typing import Any, Final, Self

import kuzu

from benchmarks.snb.validation import query_text

_NO_TEXT: Final = "cast(null AS STRING) AS content, cast(null AS STRING) AS imageFile"
_MESSAGE: Final = "creationDate INT64, length INT64, isPost BOOL, content STRING, imageFile STRING"
_PERSON: Final = (
    "firstName STRING, lastName STRING, gender STRING, birthday INT64, creationDate INT64, "
    "locationIP STRING, browserUsed STRING, speaks STRING[], email STRING[]"
)
_PERSON_CELLS: Final = (
    "id, firstName, lastName, gender, birthday, creationDate, locationIP, browserUsed, "
    "string_split(language, ';'), string_split(email, ';')"
)
# Table: its columns besides the id, and what to take from each file.
_VERTICES: Final = {
    "Person": (_PERSON, {"person": _PERSON_CELLS}),
    "Message": (
        _MESSAGE,
        {
            "derived/post": f"id, creationDate, length, true, {_NO_TEXT}",
            "derived/comment": f"id, creationDate, length, false, {_NO_TEXT}",
        },
    ),
    "Forum": ("title STRING", {"forum": "id, title"}),
    "Tag": ("name STRING", {"tag": "id, name"}),
    "TagClass": ("name STRING", {"tagclass": "id, name"}),
    "Place": ("name STRING", {"place": "id, name"}),
    "Organisation": ("name STRING", {"organisation": "id, name"}),
}
_EDGES: Final = {
    "KNOWS(FROM Person TO Person, creationDate INT64)": "person_knows_person",
    "LIKES(FROM Person TO Message, creationDate INT64)": "person_likes_post person_likes_comment",
    "LIVES_IN(FROM Person TO Place)": "person_isLocatedIn_place",
    "HAS_INTEREST(FROM Person TO Tag)": "person_hasInterest_tag",
    "STUDY_AT(FROM Person TO Organisation, classYear INT64)": "person_studyAt_organisation",
    "WORK_AT(FROM Person TO Organisation, workFrom INT64)": "person_workAt_organisation",
    "HAS_CREATOR(FROM Message TO Person)": "post_hasCreator_person comment_hasCreator_person",
    "REPLY_OF(FROM Message TO Message)": "comment_replyOf_post comment_replyOf_comment",
    "HAS_TAG(FROM Message TO Tag)": "post_hasTag_tag comment_hasTag_tag",
    "WRITTEN_IN(FROM Message TO Place)": "post_isLocatedIn_place comment_isLocatedIn_place",
    "CONTAINER_OF(FROM Forum TO Message)": "forum_containerOf_post",
    "HAS_MODERATOR(FROM Forum TO Person)": "forum_hasModerator_person",
    "BASED_IN(FROM Organisation TO Place)": "organisation_isLocatedIn_place",
    "IS_PART_OF(FROM Place TO Place)": "place_isPartOf_place",
    "HAS_TYPE(FROM Tag TO TagClass)": "tag_hasType_tagclass",
    "IS_SUBCLASS_OF(FROM TagClass TO TagClass)": "tagclass_isSubclassOf_tagclass",
}
_CSV: Final = "(header = true, delim = '|')"


class Kuzu:
    version: Final = kuzu.__version__

    def __init__(self, path: Path) -> None:
        self._database = kuzu.Database(path, buffer_pool_size=2 << 30, max_num_threads=1)
        self._connection = kuzu.Connection(self._database, num_threads=1)
        self._prepared: dict[str, tuple[Any, set[str]]] = {}  # with the names of its parameters

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._prepared.clear()
        self._connection.close()
        self._database.close()

    def load(self, data: Path) -> None:
        execute = self._connection.execute
        for table, (columns, files) in _VERTICES.items():
            execute(f"CREATE NODE TABLE {table}(id INT64 PRIMARY KEY, {columns})")
            for name, cells in files.items():
                execute(f"COPY {table} FROM (LOAD FROM '{data / name}_0_0.csv' {_CSV} RETURN {cells})")
        for definition, names in _EDGES.items():
            execute(f"CREATE REL TABLE {definition}")
            paths = [f"{data / name}_0_0.csv" for name in names.split()]
            execute(f"COPY {definition.partition('(')[0]} FROM {paths} {_CSV}")
        execute("CREATE REL TABLE HAS_MEMBER(FROM Forum TO Person, joinDate INT64)")  # only updates fill it
        execute("CHECKPOINT")

    def query(self, name: str, parameters: dict[str, Any]) -> tuple[list[str], list[list[Any]]]:
        if name not in self._prepared:
            own = Path(__file__).parent / "kuzu_queries" / f"{name}.cypher"
            text = own.read_text() if own.exists() else query_text(name)
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._prepared[name] = self._connection.prepare(text), set(re.findall(r"\$(\w+)", text))
        statement, used = self._prepared[name]
        result: Any = self._connection.execute(statement, {key: parameters[key] for key in used})
        return result.get_column_names(), result.get_all()
