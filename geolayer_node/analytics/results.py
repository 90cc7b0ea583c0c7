"""The users' names for a job's vertices, and the sites' values in those terms."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.analysis import UNREACHED_DEPTH, Job, Rows
from geolayer.cluster.items import Ids
from geolayer.errors import InvalidInput
from geolayer_node.analytics.codec import unpacked
from geolayer_node.analytics.messages import Survey
from geolayer_node.analytics.partition import Numbers

ROWS_PER_EVENT: Final = 1 << 15
_INTEGER: Final = re.compile(r"[+-]?[0-9]{1,19}")

Table = dict[str, NDArray[Any]]


class Directory:
    """Each vertex's id, key and labels, by its number."""

    def __init__(self, ids: Ids, surveys: Sequence[Survey], key_name: str) -> None:
        self.ids, self._key_name = ids, key_name
        parts = [
            unpacked(s.integer_keys) if s.integer_keys else np.array(s.other_keys, object) for s in surveys
        ]
        self.keys: NDArray[Any] = np.concatenate(parts)
        self.label_sets = [labels for survey in surveys for labels in survey.label_sets]
        firsts = np.cumsum([0, *(len(survey.label_sets) for survey in surveys)])
        self.label_codes = np.concatenate(
            [unpacked(s.label_codes) + firsts[at] for at, s in enumerate(surveys)]
        )

    @cached_property
    def order(self) -> NDArray[np.intp]:
        """The numbers by key, then by id: integers first, then strings, then vertices with no key."""
        if self.keys.dtype != object:
            return np.argsort(self.keys, kind="stable")
        sort_keys = [(key is None, isinstance(key, str), 0 if key is None else key) for key in self.keys]
        return np.array(sorted(range(len(sort_keys)), key=sort_keys.__getitem__), np.intp)

    @cached_property
    def ranks(self) -> Numbers:
        ranks = np.empty(len(self.ids), np.int32)
        ranks[self.order] = np.arange(len(self.ids))
        return ranks

    @cached_property
    def keys_are_distinct(self) -> bool:
        keys = self.keys[self.order]
        return not (keys[1:] == keys[:-1]).any() and (not len(keys) or keys[-1] is not None)

    def find(self, source: int | str) -> int:
        """The number of the one vertex that `source` names, as a key or as "Label:key"."""
        found = self._with_key(source)
        if not len(found) and isinstance(source, str) and ":" in source:
            label, _, key = source.partition(":")
            found = [at for at in self._with_key(key) if label in self.label_sets[self.label_codes[at]]]
        if not found:
            raise InvalidInput(
                f"no selected vertex has `{self._key_name}` = {source!r}. "
                "Check the source, the key and the labels."
            )
        if len(found) > 1:
            labels = sorted({label for at in found for label in self.label_sets[self.label_codes[at]]})
            raise InvalidInput(
                f"{len(found)} vertices have `{self._key_name}` = {source!r}. Give the source as "
                f"Label:value, with one of {', '.join(labels) or 'their labels'}, or use another key."
            )
        return found[0]

    def _with_key(self, key: int | str) -> list[int]:
        """Text, as from a command line, also stands for the integer that it spells."""
        spellings: list[int | str] = [key] if self.keys.dtype == object or isinstance(key, int) else []
        if isinstance(key, str) and _INTEGER.fullmatch(key.strip()):
            spellings.append(int(key))
        for spelling in spellings:
            if len(found := np.flatnonzero(self.keys == spelling)):
                return [int(at) for at in found]
        return []


def named_values(job: Job, directory: Directory, columns: list[NDArray[Any]]) -> Table:
    """The sites' columns under their names, still by number."""
    first = columns[0]
    match job.algorithm:
        case "hits":
            return {
                name: each / (each.sum() or 1)
                for name, each in zip(("hub", "authority"), columns, strict=True)
            }
        case "bfs":
            depths, reached = np.full(len(first), UNREACHED_DEPTH), np.isfinite(first)
            depths[reached] = first[reached]
            return {"depth": depths}
        case "wcc":
            lowest = np.full(len(first), len(first), np.int32)
            np.minimum.at(lowest, first.astype(np.intp), directory.ranks)
            return {"component": _group_names(directory, lowest[first.astype(np.intp)])}
        case "lpa":
            return {"community": _group_names(directory, first.astype(np.intp))}
        case _:
            return {{"pagerank": "rank", "sssp": "distance", "kcore": "core"}[job.algorithm]: first}


def _group_names(directory: Directory, ranks: NDArray[Any]) -> NDArray[Any]:
    """A group goes by one member's key, or by its id where keys could confuse two groups."""
    names = directory.keys if directory.keys_are_distinct else directory.ids
    named: NDArray[Any] = names[directory.order[ranks]]
    return named


def rows_of(job: Job, directory: Directory, values: Table) -> Iterator[Rows]:
    """In the order of the keys. There is always one batch, so that an empty result has its columns."""
    others = dict(values)
    if not directory.keys_are_distinct:
        label_texts = np.array([":".join(labels) for labels in directory.label_sets], object)
        others |= {"labels": label_texts[directory.label_codes], "vertex": directory.ids}
    table = {job.key if job.key not in others else "key": directory.keys} | others
    for start in range(0, max(len(directory.ids), 1), ROWS_PER_EVENT):
        numbers = directory.order[start : start + ROWS_PER_EVENT]
        yield Rows({name: column[numbers].tolist() for name, column in table.items()})
