"""A client of the bank that reads, computes and writes, in the Neo4j driver's managed transactions."""

import neo4j
from neo4j.exceptions import IncompleteCommit, Neo4jError, ServiceUnavailable, SessionExpired

_UNKNOWN_OUTCOME = "Neo.DatabaseError.Transaction.TransactionCommitFailed"
_REFUSALS = (
    "Neo.TransientError.",
    "Neo.ClientError.Transaction.TransactionTimedOut",
    "Neo.DatabaseError.Statement.",
)


@neo4j.unit_of_work(timeout=5)
def _transfer(transaction, transfer):
    """The balances are computed here, so a lost update would show in them."""
    balance = "MATCH (a:Account {id: $id}) RETURN a.balance"
    for end, sign in (("source", -1), ("target", 1)):
        before = transaction.run(balance, id=transfer[end]).single(strict=True)[0]
        after = before + sign * transfer["amount"]
        transaction.run("MATCH (a:Account {id: $id}) SET a.balance = $after", id=transfer[end], after=after)
    transaction.run(
        "MATCH (a:Account {id: $source}), (b:Account {id: $target}) "
        "CREATE (a)-[:TRANSFER {id: $id, amount: $amount}]->(b)",
        transfer,
    )


class BoltTeller:
    def __init__(self, target, accounts, history, rng):
        self._accounts, self._history, self._rng = accounts, history, rng
        self._addresses = [dc.bolt_address for dc in target.topology.dcs]

    def work(self, stop, think_s, bookmark):
        bookmarks = neo4j.Bookmarks.from_raw_values([bookmark])
        while not stop.is_set():
            url = f"neo4j://{self._rng.choice(self._addresses)}"
            options = {"max_transaction_retry_time": 3, "initial_retry_delay": 0.1, "connection_timeout": 5}
            with (
                neo4j.GraphDatabase.driver(url, **options) as driver,
                driver.session(bookmarks=bookmarks) as session,
            ):
                for _ in range(5):
                    if not stop.wait(think_s):
                        self._move_money(session)
                bookmarks = session.last_bookmarks()

    def _move_money(self, session):
        source, target = self._rng.sample(range(self._accounts), 2)
        name, history = f"{self._rng.getrandbits(64):x}", self._history
        try:
            session.execute_write(
                _transfer, {"id": name, "source": source, "target": target, "amount": self._rng.randint(1, 9)}
            )
        except IncompleteCommit:
            history.undecidable.add(name)
        except (ServiceUnavailable, SessionExpired):
            history.refused.add(name)
        except Neo4jError as error:
            if error.code == _UNKNOWN_OUTCOME:
                history.undecidable.add(name)
            elif error.code.startswith(_REFUSALS):
                history.refused.add(name)
            else:
                history.surprises.append(repr(error))
        except Exception as error:
            history.surprises.append(repr(error))
        else:
            history.acknowledged.add(name)
            history.by_bolt.add(name)
