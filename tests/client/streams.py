"""A look at the long-lived streams that a node serves."""


def lines_of(node):
    return node.client_server._conversations[0]._lines.copy()
