"""IC3 and IC5, whose published answers are empty or need a missing column, against the CSV files."""

import csv
from collections import Counter, defaultdict

import pytest

from benchmarks.snb.validation import query_text
from geolayer_cli.importing.load import load_files
from tests.support.inprocess import Nodes


class Files:
    def __init__(self, folder):
        self.folder = folder
        self.friends = defaultdict(set)
        for one, other, _ in self.rows("person_knows_person"):
            self.friends[one].add(other)
            self.friends[other].add(one)

    def rows(self, *names):
        for name in names:
            (path,) = self.folder.glob(f"*/{name}_0_0.csv")
            with path.open(encoding="utf-8", newline="") as file:
                _, *rows = csv.reader(file, delimiter="|", quoting=csv.QUOTE_NONE)
            yield from ([int(cell) if cell.isdigit() else cell for cell in row] for row in rows)

    def column(self, name, position=1):
        return {row[0]: row[position] for row in self.rows(name)}

    def circle(self, person):
        return self.friends[person].union(*(self.friends[friend] for friend in self.friends[person])) - {
            person
        }

    def best_connected(self):
        return sorted(self.friends, key=lambda person: (-len(self.friends[person]), person))[::25][:4]


@pytest.fixture(scope="module")
def files(shared):
    return Files(shared / "data" / "snb-tiny" / "vanilla")


@pytest.fixture(scope="module")
def clients(shared, tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("tiny"), "global8") as nodes:
        load_files(nodes.target, [shared / "data" / "snb-tiny"])
        yield [nodes.connect(shard) for shard in range(8)]


def messages_abroad(files, start, end):
    """For each person, the messages written in each country during the period; and each one's own country."""
    names, city, part_of = (
        files.column("place"),
        files.column("person_isLocatedIn_place"),
        files.column("place_isPartOf_place"),
    )
    counts = defaultdict(Counter)
    for kind, date_position in (("post", 2), ("comment", 1)):
        author, place = files.column(f"{kind}_hasCreator_person"), files.column(f"{kind}_isLocatedIn_place")
        for message, date in files.column(kind, date_position).items():
            if start <= date < end:
                counts[author[message]][names[place[message]]] += 1
    return counts, {person: names[part_of[city[person]]] for person in city}


def test_ic3(files, clients):
    start, end = 1268000000000, 1290000000000
    counts, home = messages_abroad(files, start, end)
    people = {row[0]: row[1:3] for row in files.rows("person")}
    pairs = Counter(
        (x, y) for p, by in counts.items() for x in by for y in by if x < y and home[p] not in (x, y)
    )
    answered = 0
    for number, ((x, y), _) in enumerate(pairs.most_common(4)):
        for person in files.best_connected():
            rows = [
                [
                    friend,
                    *people[friend],
                    counts[friend][x],
                    counts[friend][y],
                    counts[friend][x] + counts[friend][y],
                ]
                for friend in files.circle(person)
                if counts[friend][x] and counts[friend][y] and home[friend] not in (x, y)
            ]
            parameters = {
                "personId": person,
                "countryXName": x,
                "countryYName": y,
                "startDate": start,
                "endDate": end,
            }
            result = clients[2 * number].query(query_text("ic3"), parameters)
            assert result.rows == sorted(rows, key=lambda row: (-row[5], row[0]))[:20]
            answered += bool(rows)
    assert answered >= 8


def test_ic5(files, clients):
    titles, author = files.column("forum"), files.column("post_hasCreator_person")
    for number, person in enumerate(files.best_connected()):
        since, circle = 1280000000000 + number * 2000000000, files.circle(person)
        joined = {
            (f, p) for f, p, date in files.rows("forum_hasMember_person") if p in circle and date > since
        }
        posts = Counter(
            forum for forum, post in files.rows("forum_containerOf_post") if (forum, author[post]) in joined
        )
        forums = sorted({forum for forum, _ in joined}, key=lambda forum: (-posts[forum], forum))[:20]
        result = clients[2 * number + 1].query(query_text("ic5"), {"personId": person, "minDate": since})
        assert result.rows == [[titles[forum], posts[forum]] for forum in forums]
        assert result.rows[0][1] > 0
