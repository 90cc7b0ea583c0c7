"""The TCK's notation for values, read without the engine's parser, and a form in which values compare."""

import datetime as dt
import re

from geolayer.values import Duration, Edge, NanoDateTime, NanoTime, Path, Vertex

_TOKEN = re.compile(r"'(?:[^'\\]|\\.)*'|`[^`]*`|-?(?:\d*\.\d+|\d+)(?:[eE][-+]?\d+)?|-?Inf\w*|\w+|\S", re.S)
_WORDS = {"null": None, "true": True, "false": False}


def read_value(text):
    reader = _Reader(text)
    value = reader.value()
    assert not reader.tokens, text
    return value


class _Reader:
    def __init__(self, text):
        self.tokens = _TOKEN.findall(text)[::-1]

    def accept(self, token):
        return self.tokens[-1:] == [token] and self.tokens.pop()

    def expect(self, tokens):
        for token in tokens:
            assert self.accept(token), f"expected {token}"

    def until(self, closer, read):
        items = []
        while not self.accept(closer):
            items.append(read())
            self.accept(",")
        return items

    def value(self):
        token = self.tokens.pop()
        if token == "[":
            return self.edge(0, 0) if self.tokens[-1] == ":" else self.until("]", self.value)
        if token in "{(<":
            return {"{": self.map, "(": self.vertex, "<": self.path}[token]()
        if token.startswith("'"):
            return re.sub(r"\\(['\\])", r"\1", token[1:-1])
        if token in _WORDS:
            return _WORDS[token]
        return int(token) if re.fullmatch(r"-?\d+", token) else float(token)

    def entry(self):
        key = self.tokens.pop().strip("`")
        self.expect(":")
        return key, self.value()

    def map(self):
        return dict(self.until("}", self.entry))

    def element(self, closer):
        names = []
        while self.accept(":"):
            names.append(self.tokens.pop())
        properties = self.map() if self.accept("{") else {}
        self.expect(closer)
        return names, properties

    def vertex(self, number=0):
        labels, properties = self.element(")")
        return Vertex(number, tuple(labels), properties)

    def edge(self, source, target):
        (edge_type,), properties = self.element("]")
        return Edge(0, edge_type, source, target, properties)

    def path(self):
        self.expect("(")
        vertices, edges = [self.vertex()], []
        while not self.accept(">"):
            ends = len(edges), len(edges) + 1
            backwards = self.accept("<")
            self.expect("-[")
            edges.append(self.edge(*(ends[::-1] if backwards else ends)))
            self.expect("-(" if backwards else "->(")
            vertices.append(self.vertex(len(edges)))
        return Path(tuple(vertices), tuple(edges))


def _temporal_text(value):
    """As Java prints it, which is what the TCK expects."""
    if type(value) in (dt.date, Duration):
        return str(value)
    precision = "microseconds" if value.microsecond % 1000 else "milliseconds"
    precision = precision if value.microsecond else "seconds" if value.second else "minutes"
    text = value.isoformat(timespec="auto" if type(value) in (NanoTime, NanoDateTime) else precision)
    zone = getattr(value.tzinfo, "key", None)
    return re.sub(r"\+00:00$", "Z", text) + (f"[{zone}]" if zone else "")


def comparable(value, sort_lists=False):
    """Text that ignores ids and the order of labels and keys, and tells 1 from 1.0 and from true."""

    def text(inner):
        return comparable(inner, sort_lists)

    match value:
        case list():
            return f"[{', '.join(sorted(map(text, value)) if sort_lists else map(text, value))}]"
        case dict():
            return "{" + ", ".join(f"{key}: {text(value[key])}" for key in sorted(value)) + "}"
        case Vertex():
            return f"({sorted(value.labels)} {text(value.properties)})"
        case Edge():
            return f"[:{value.type} {text(value.properties)}]"
        case Path(vertices, edges):
            arrows = [
                "->" if edge.source == near.id else "<-" for edge, near in zip(edges, vertices, strict=False)
            ]
            return f"<{text(list(vertices))} {text(list(edges))} {arrows}>"
        case dt.date() | dt.time() | Duration():
            return repr(_temporal_text(value))
        case float():
            return repr(value + 0.0)  # -0.0 equals 0.0
    return repr(value)
