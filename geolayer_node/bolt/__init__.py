"""The front door for Neo4j's drivers and tools. docs/bolt.md describes it."""
