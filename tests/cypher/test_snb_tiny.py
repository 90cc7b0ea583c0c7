"""IC3 and IC5, whose published answers are empty or need a missing column, against the CSV files."""

import csv
from collections import Counter, defaultdict
from itertools import permutations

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

    def rows(self, name):
        (path,) = self.folder.glob(f"*/{name}_0_0.csv")
        with path.open(encoding="utf-8", newline="") as file:
            _, *rows = csv.reader(file, delimiter="|", quoting=csv.QUOTE_NONE)
        return [[int(cell) if cell.isdigit() else cell for cell in row] for row in rows]

    def column(self, name, position=1):
        return {row[0]: row[position] for row in self.rows(name)}

    def circle(self, person):
        """Those within two friendships."""
        friends = self.friends[person]
        return friends.union(*(self.friends[friend] for friend in friends)) - {person}

    def some_people(self):
        """The one with most friends, and three from further down that ranking."""
        return sorted(self.friends, key=lambda person: (-len(self.friends[person]), person))[::25][:4]


@pytest.fixture(scope="module")
def files(shared):
    return Files(shared / "data" / "snb-tiny" / "vanilla")


@pytest.fixture(scope="module")
def clients(shared, tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("tiny"), "global8") as nodes:
        load_files(nodes.target, [shared / "data" / "snb-tiny"])
        yield [nodes.connect(shard) for shard in range(8)]


def messages_by_country(files, start, end):
    """For each person, the messages written in each country during the period; and each one's own country."""
    names, part_of = files.column("place"), files.column("place_isPartOf_place")
    city = files.column("person_isLocatedIn_place")
    counts = defaultdict(Counter)
    for kind, date_position in (("post", 2), ("comment", 1)):
        author, place = files.column(f"{kind}_hasCreator_person"), files.column(f"{kind}_isLocatedIn_place")
        for message, date in files.column(kind, date_position).items():
            if start <= date < end:
                counts[author[message]][names[place[message]]] += 1
    return counts, {person: names[part_of[city[person]]] for person in city}


def test_ic3(files, clients):
    start, end = 1268000000000, 1290000000000
    counts, home = messages_by_country(files, start, end)
    full_names = {row[0]: row[1:3] for row in files.rows("person")}

    def expected(person, x, y):
        rows = []
        for friend in files.circle(person):
            in_x, in_y = counts[friend][x], counts[friend][y]
            if in_x and in_y and home[friend] not in (x, y):
                rows.append([friend, *full_names[friend], in_x, in_y, in_x + in_y])
        return sorted(rows, key=lambda row: (-row[-1], row[0]))[:20]

    visited_together = Counter(
        pair
        for person, countries in counts.items()
        for pair in permutations(countries, 2)
        if pair[0] < pair[1] and home[person] not in pair
    )
    answered = 0
    for number, ((x, y), _) in enumerate(visited_together.most_common(4)):
        parameters = {"countryXName": x, "countryYName": y, "startDate": start, "endDate": end}
        for person in files.some_people():
            rows = clients[2 * number].query(query_text("ic3"), parameters | {"personId": person}).rows
            assert rows == expected(person, x, y)
            answered += bool(rows)
    assert answered >= 8


def test_ic5(files, clients):
    titles, author = files.column("forum"), files.column("post_hasCreator_person")
    for number, person in enumerate(files.some_people()):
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
