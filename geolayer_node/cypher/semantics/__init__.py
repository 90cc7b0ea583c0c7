"""What operators and functions mean for single values."""
