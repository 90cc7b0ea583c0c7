"""A stream of reads with parameters drawn from the data's files, and the published updates among them."""

from __future__ import annotations

import random
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final

from pyarrow import csv

from benchmarks.snb.validation import SHORT_READS_AND_UPDATES, Operation, read_operations

SHORT: Final = [f"is{number}" for number in range(1, 8)]
COMPLEX: Final = [f"ic{number}" for number in range(1, 15) if number != 5]  # the data lacks IC5's joinDate
READS_PER_UPDATE: Final = 19
ROUNDS_MAX: Final = 147  # the 155 published updates last that long
_DAY_MS: Final = 86_400_000


class _Population:
    """Draws parameters. People have a friend, and names, tags and dates are as common as in the data."""

    def __init__(self, files: Path, rng: random.Random) -> None:
        def column(name: str, position: int) -> list[Any]:
            options = csv.ParseOptions(delimiter="|", quote_char=False)
            cells: list[Any] = csv.read_csv(files / f"{name}_0_0.csv", parse_options=options)[
                position
            ].to_pylist()
            return cells

        self._rng = rng
        self.people = sorted({*column("person_knows_person", 0), *column("person_knows_person", 1)})
        self.messages = column("derived/post", 0) + column("derived/comment", 0)
        self._dates_ms, self._first_names = column("derived/post", 1), column("person", 1)
        tag_names = dict(zip(column("tag", 0), column("tag", 1), strict=True))
        self._tags = [tag_names[tag] for tag in column("post_hasTag_tag", 1)]
        self._tag_classes = column("tagclass", 1)
        place_names = dict(zip(column("place", 0), column("place", 1), strict=True))
        self._countries = [place_names[place] for place in column("post_isLocatedIn_place", 1)]

    def further_parameters(self, name: str, person: int) -> dict[str, Any]:
        """Those besides the person or message where the read starts."""
        pick = self._rng.choice
        date_ms, country = pick(self._dates_ms), pick(self._countries)
        period = {"startDate": date_ms, "endDate": date_ms + self._rng.randint(28, 42) * _DAY_MS}
        by_name: dict[str, Callable[[], dict[str, Any]]] = {
            "ic1": lambda: {"firstName": pick(self._first_names)},
            "ic2": lambda: {"maxDate": date_ms},
            "ic3": lambda: (
                {"countryXName": country, "countryYName": self._other(self._countries, country)} | period
            ),
            "ic4": lambda: period,
            "ic6": lambda: {"tagName": pick(self._tags)},
            "ic9": lambda: {"maxDate": date_ms},
            "ic10": lambda: {"month": self._rng.randint(1, 12)},
            "ic11": lambda: {"countryName": country, "workFromYear": self._rng.randint(2000, 2013)},
            "ic12": lambda: {"tagClassName": pick(self._tag_classes)},
            "ic13": lambda: {"person2Id": self._other(self.people, person)},
            "ic14": lambda: {"person2Id": self._other(self.people, person)},
        }
        return by_name.get(name, dict)()

    def _other(self, values: list[Any], taken: Any) -> Any:
        while (value := self._rng.choice(values)) == taken:
            pass
        return value


def _start_parameter(name: str) -> str:
    return "messageId" if name in SHORT[3:] else "person1Id" if name in COMPLEX[-2:] else "personId"


def draw_mix(data: Path, rounds: int, seed: int) -> list[Operation]:
    """Each round has every read once, in a random order. No query starts twice from one person or message."""
    rng = random.Random(seed)
    population = _Population(data / "snb-sf0.1", rng)
    published = read_operations(data / "snb-sf0.1-validation" / SHORT_READS_AND_UPDATES)
    updates = (operation for operation in published if operation.expected is None)
    names = SHORT + COMPLEX
    starts = {
        name: rng.sample(population.messages if name in SHORT[3:] else population.people, rounds)
        for name in names
    }
    mix = []
    for count, name in enumerate((name for _ in range(rounds) for name in rng.sample(names, len(names))), 1):
        start = starts[name].pop()
        mix.append(
            Operation(name, {_start_parameter(name): start} | population.further_parameters(name, start), [])
        )
        if count % READS_PER_UPDATE == 0:
            mix.append(next(updates))
    return mix
