"""Where every front door brings its clients' work."""

from __future__ import annotations

from geolayer.plumbing.call import Call
from geolayer_node.sessions.context import Context
from geolayer_node.sessions.options import Options
from geolayer_node.sessions.query import Query, Statements
from geolayer_node.sessions.transaction import OpenTransaction
from geolayer_node.transactions.interactive import Retry


class Sessions(Context):
    def query(self, statements: Statements, options: Options, call: Call) -> Query:
        """Prepares statements that commit by themselves. Run them inside `measured`."""
        try:
            return Query(self.request(options, call), statements, self.facilities, self.builds)
        except Exception as error:
            self.metrics.count_error(error)
            raise

    def begin(
        self,
        options: Options,
        call: Call,
        read_only: bool = False,
        timeout_s: float | None = None,
        retry: Retry | None = None,
    ) -> OpenTransaction:
        """The caller must commit it or roll it back, also when its connection is lost."""
        return OpenTransaction(self, options, call, read_only, timeout_s, retry)
