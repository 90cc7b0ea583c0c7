"""Damages a node's folder or puts an older one back, sees what the node makes of it, and mends it again."""

import shutil
from contextlib import suppress

import geolayer
from geolayer_cli.commands.verify import verify_cluster
from geolayer_node.storage.rocks import ROCKS_FOLDER
from tests.support.inprocess import eventually


class DiskFaults:
    """Each takes a whole, running cluster. It returns what happened, and leaves the node down.

    Where a node goes on with damage, the bank's checkers tell whether that lost anything.
    """

    def __init__(self, cluster, rng):
        self._cluster, self._rng = cluster, rng
        self.served_from_older_folders = []

    def damage_log(self, dc):
        self._cluster.kill(dc)
        folder, good = self._cluster.data_folder(dc), self._copy(dc, "good")
        log = max((folder / ROCKS_FOLDER).glob("*.log"), key=lambda path: path.stat().st_size)
        if self._rng.random() < 0.3:
            log.unlink()
        else:
            _flip(log, self._rng.randrange(log.stat().st_size // 2))
        try:
            self._cluster.start(dc)
        except geolayer.Unavailable as error:
            assert "is damaged" in str(error), error
            _replace(folder, good)
            return "logs damaged and refused"
        shutil.rmtree(good)
        return "logs damaged where nothing was needed"

    def damage_table(self, dc):
        self._cluster.stop(dc)  # which leaves all data in tables
        tables = sorted((self._cluster.data_folder(dc) / ROCKS_FOLDER).glob("*.sst"))
        table = self._rng.choice(tables)
        _flip(table, position := self._rng.randrange(table.stat().st_size // 3))
        with suppress(geolayer.Error):
            self._cluster.start(dc)
            verify_cluster(self._cluster.target, 10)  # so that it reads its data
        self._cluster.kill(dc)
        was_met = "is damaged" in self._cluster.log_file(dc).read_text().splitlines()[-1]
        if table.exists():
            _flip(table, position)
        return "tables damaged and refused" if was_met else "tables damaged where nothing was read"

    def roll_back(self, dc):
        self._cluster.kill(dc)
        folder, older = self._cluster.data_folder(dc), self._copy(dc, "older")
        self._cluster.start(dc)
        self._write_and_be_heard(dc)
        self._cluster.kill(dc)
        newest = self._copy(dc, "newest")
        _replace(folder, older)
        with suppress(geolayer.Unavailable):
            self._cluster.start(dc)
        if self._serves(dc):
            self.served_from_older_folders.append(dc)
        self._cluster.kill(dc)
        _replace(folder, newest)
        return "folders rolled back"

    def _write_and_be_heard(self, dc):
        """Only what another DC has heard of can give an older folder away."""
        target = self._cluster.target

        def attempt():
            with suppress(geolayer.Error), target.connect(dc, failover=False) as db:
                db.query("MATCH (a:Account) SET a.audited = timestamp()", timeout=10)
                return verify_cluster(target, 10)  # every DC awaits every other's watermark

        eventually(attempt, 180)

    def _serves(self, dc):
        refusals = geolayer.StorageError, geolayer.Unavailable
        with suppress(*refusals), self._cluster.target.connect(dc, failover=False) as db:
            return db.query("RETURN 1", timeout=20).rows
        return False

    def _copy(self, dc, name):
        return shutil.copytree(self._cluster.data_folder(dc), self._cluster.folder / f"{dc}.{name}")


def _flip(path, position):
    with path.open("r+b") as file:
        file.seek(position)
        byte = file.read(1)[0]
        file.seek(position)
        file.write(bytes([byte ^ 1]))


def _replace(folder, other):
    shutil.rmtree(folder)
    other.rename(folder)
