"""Reads the Gherkin of the openCypher TCK: as much of it as the TCK uses."""

import re
import textwrap
from dataclasses import dataclass, field


@dataclass
class Step:
    text: str
    block: str = ""
    table: list = field(default_factory=list)


@dataclass
class Case:
    name: str  # such as clauses/match/Match1[7]#2, for the second example of scenario 7
    steps: list


def read_cases(features):
    return [case for path in sorted(features.rglob("*.feature")) for case in _cases_in(path, features)]


def _cases_in(path, features):
    prefix = path.relative_to(features).with_suffix("").as_posix()
    background, *scenarios = re.split(r"^\s*Scenario(?: Outline)?:", path.read_text("utf-8"), flags=re.M)
    shared = _steps(background.partition("Background:")[2])
    for number, scenario in enumerate(scenarios, 1):
        steps = shared + _steps(scenario.partition("\n")[2])
        tables = [step.table for step in steps if step.text == "Examples:"]
        steps = [step for step in steps if step.text != "Examples:"]
        examples = [dict(zip(table[0], row, strict=True)) for table in tables for row in table[1:]]
        if not tables:
            yield Case(f"{prefix}[{number}]", steps)
        for position, example in enumerate(examples, 1):
            yield Case(f"{prefix}[{number}]#{position}", [_filled(step, example) for step in steps])


def _steps(text):
    steps = []
    for position, part in enumerate(text.split('"""')):
        if position % 2:
            steps[-1].block = textwrap.dedent(part).strip()
            continue
        for line in map(str.strip, part.split("\n")):
            if line.startswith("|"):
                steps[-1].table.append(_cells(line))
            elif line and line[0] not in "#@":
                steps.append(Step(re.sub(r"^(Given|When|Then|And) ", "", line)))
    return steps


def _cells(line):
    escapes = {"|": "|", "\\": "\\", "n": "\n"}
    cells = re.findall(r"((?:\\.|[^|\\])*)\|", line[1:])
    return [re.sub(r"\\(.)", lambda found: escapes.get(found[1], found[0]), cell.strip()) for cell in cells]


def _filled(step, example):
    def fill(text):
        return re.sub(r"<(\w+)>", lambda found: example.get(found[1], found[0]), text)

    return Step(fill(step.text), fill(step.block), [list(map(fill, row)) for row in step.table])
