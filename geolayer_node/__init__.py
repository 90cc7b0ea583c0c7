"""One data centre: storage, queries, transactions, replication and analytics. Internal."""
