"""How items lie in RocksDB. docs/storage-format.md describes the bytes."""
