"""Lets a test set the clocks of the node processes that it starts."""

import os
import struct
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch


@contextmanager
def settable_clocks(folder, dcs):
    """Yields `set_clock(dc, offset_s)`. Start the nodes inside the block."""

    def set_clock(dc, offset_s):
        with (folder / dc).open("r+b") as file:
            file.write(struct.pack("q", int(offset_s * 1e9)))
            assert any(file.read()), f"{dc} has never read its settable clock"

    folder.mkdir(parents=True)
    for dc in dcs:
        (folder / dc).write_bytes(bytes(16))
    path = os.pathsep.join(
        filter(None, [str(Path(__file__).with_name("wrong_clock")), os.environ.get("PYTHONPATH")])
    )
    with patch.dict(os.environ, PYTHONPATH=path, GEOLAYER_TEST_CLOCKS=str(folder)):
        yield set_clock
