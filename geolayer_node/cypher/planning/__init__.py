"""Planning: turns bound clauses into a list of steps, using the schema and statistics."""
