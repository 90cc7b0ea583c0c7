from geolayer import Key


def account(number):
    """By the unique key that the `nodes` fixture declares."""
    return Key("Account", "id", number)
