"""A plan as lines of text, first step first. Nested plans are indented."""

from __future__ import annotations

from collections.abc import Iterable

from geolayer_node.cypher import steps
from geolayer_node.cypher.planning.stages import Stage
from geolayer_node.cypher.syntax import tree
from geolayer_node.cypher.syntax.tree import Expression


def explain(stages: list[Stage], indent: str = "") -> list[str]:
    lines = []
    for stage in stages:
        step = stage.step
        lines.append(indent + _step(step))
        nested = [
            part.body
            for e in steps.expressions_of(step)
            for part in tree.walk(e)
            if type(part) is tree.Correlated
        ]
        for number, body in enumerate([*nested, *steps.bodies(step)]):
            lines += [f"{indent}  --"] * (number > 0) + explain(body, indent + "  ")
    return lines


def _name(slot: str) -> str:
    name, _, number = slot.rpartition("#")
    if number.endswith(")"):
        function, _, name = name.partition("(")
        return f"{function}({name or '_' + number[:-1]})"
    return name.lstrip(tree.HIDDEN) or f"_{number}"


def _listed(expressions: Iterable[Expression], separator: str = ", ") -> str:
    return separator.join(map(_text, expressions))


def _items(items: Iterable[tuple[str, Expression]]) -> str:
    """A column without an alias is named by its own text."""
    texts = [(_text(expression), _name(slot)) for slot, expression in items]
    return ", ".join(text if text == name else f"{text} AS {name}" for text, name in texts)


def _vertex(slot: str, label: str = "") -> str:
    return f"({_name(slot)}:{label})" if label else f"({_name(slot)})"


def _link(link: steps.Link) -> str:
    types = ":" + "|".join(link.types) if link.types else ""
    span = "" if link.span is None else f"*{link.span[0]}..{'' if link.span[1] is None else link.span[1]}"
    left, right = "<" * (link.direction == "in"), ">" * (link.direction == "out")
    edge = f"[{link.slot.rpartition('#')[0]}{types}{span}]"
    return f"{_vertex(link.left)}{left}-{edge}-{right}{_vertex(link.right)}"


def _limit(limit: steps.RowLimit | None) -> str:
    return "" if limit is None else f", a few first for LIMIT {_listed(limit.amounts, ' + ')}".rstrip()


def _expansion(step: steps.Expand) -> str:
    searches = {
        "shortestpath": "ShortestPath",
        "allshortestpaths": "AllShortestPaths",
        "cheapestpath": "CheapestPath",
    }
    title = searches.get(step.link.search or "", "Reach" if step.ends_only else "Expand")
    tests = [*(test for _, test in (*step.edge_tests, *step.vertex_tests)), *step.path_tests]
    where = f" where {_listed(tests, ' AND ')}" if tests else ""
    return f"{title}{'Into' * step.into} {_link(step.link)}{where}{_limit(step.limit)}"


def _step(step: steps.Step) -> str:
    match step:
        case steps.Scan(slot, label, limit):
            return f"Scan {_vertex(slot, label)}{_limit(limit)}"
        case steps.Seek(slot, method, label, key, value, many):
            title = {"index": "IndexSeek", "hash": "HashJoin", "id": "IdSeek"}[method]
            return f"{title} {_vertex(slot, label)} {key or 'id'} {'IN' if many else '='} {_text(value)}"
        case steps.Prefetch(seeks, links):
            return f"Prefetch {', '.join([*(_vertex(seek.slot) for seek in seeks), *map(_link, links)])}"
        case steps.Expand():
            return _expansion(step)
        case steps.Join(_, on):
            return f"Join on {', '.join(map(_name, on))}"
        case steps.CountVertices(_, label):
            return f"CountVertices ({':' * bool(label)}{label})"
        case steps.CountEdges(_, link):
            return f"CountEdges {_link(link)}"
        case steps.Filter(conditions):
            return f"Filter {_listed(conditions, ' AND ')}"
        case steps.Project(items):
            return f"Project {_items(items.items())}"
        case steps.Unwind(source, slot):
            return f"Unwind {_text(source)} AS {_name(slot)}"
        case steps.Aggregate(keys, aggregates):
            return f"Aggregate {_items(aggregates.items())}" + (f" by {_items(keys.items())}" if keys else "")
        case steps.Distinct(slots):
            return f"Distinct {', '.join(map(_name, slots))}"
        case steps.Sort(keys, top):
            order = ", ".join(_text(key.expression) + " DESC" * key.descending for key in keys)
            return f"Top {_listed(top, ' + ')} by {order}" if top else f"Sort {order}"
        case steps.Slice(skip, limit):
            return " ".join(
                f"{word} {_text(amount)}" for word, amount in (("Skip", skip), ("Limit", limit)) if amount
            )
        case steps.Invoke(procedure, arguments, outputs):
            yielded = f" yield {', '.join(map(_name, outputs))}" if outputs else ""
            return f"Procedure {procedure.name.lstrip('#')}({_listed(arguments)}){yielded}"
        case steps.InTransactions(rows=rows):
            return f"InTransactions of {_text(rows)} rows"
        case steps.Apply(kind):
            return {"optional": "Optional", "join": "Call", "effect": "ForEachRow"}[kind]
        case steps.Create(elements):
            return f"Create {', '.join(_name(element.slot) for element in elements)}"
        case steps.Update(changes):
            return f"Update {', '.join(dict.fromkeys(_text(change.target) for change in changes))}"
        case steps.Delete(targets, detach):
            return f"{'Detach' * detach}Delete {_listed(targets)}"
    return type(step).__name__


def _operand(expression: Expression) -> str:
    bracket = isinstance(expression, tree.Operation) and not expression.operator.startswith("[")
    return f"({_text(expression)})" if bracket else _text(expression)


def _operation(operator: str, operands: list[str]) -> str:
    if operator.startswith("["):
        return f"{operands[0]}[{'..'.join(operands[1:])}]"
    if operator.startswith("IS "):
        return f"{operands[0]} {operator}"
    prefix = {"NOT": "NOT ", "NEGATE": "-"}.get(operator, "")
    return prefix + f" {operator} ".join(operands)


def _text(expression: Expression) -> str:
    match expression:
        case tree.Constant(value):
            return "null" if value is None else str(value).lower() if type(value) is bool else repr(value)
        case tree.Parameter(name):
            return f"${name}"
        case tree.Variable(slot):
            return _name(slot)
        case tree.Property(subject, key):
            return f"{_operand(subject)}.{key}"
        case tree.HasLabel(subject, label):
            return f"{_operand(subject)}:{label}"
        case tree.ListOf(items):
            return f"[{_listed(items)}]"
        case tree.MapOf(keys, values):
            return (
                "{"
                + ", ".join(f"{key}: {_text(value)}" for key, value in zip(keys, values, strict=True))
                + "}"
            )
        case tree.Operation(operator, operands):
            return _operation(operator, list(map(_operand, operands)))
        case tree.Call("#rows"):
            return "count(*)"
        case tree.Call(name, arguments, distinct):
            return f"{name.lstrip('#')}({'DISTINCT ' * distinct}{_listed(arguments)})"
        case tree.Comprehension(kind, slot, source):
            loop = f"{_name(slot)} IN {_text(source)} ..."
            return f"[{loop}]" if kind == "list" else f"{kind}({loop})"
        case tree.Correlated(kind):
            return f"{kind.upper()} {{...}}"
    return "CASE ... END" if isinstance(expression, tree.Case) else "reduce(...)"
