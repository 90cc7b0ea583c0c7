"""What storage and the query engine both speak of: records, the schema, and the graph's protocols."""
