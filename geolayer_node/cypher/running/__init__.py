"""Running: turns steps into generators of column batches."""
