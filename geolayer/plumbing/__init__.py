"""What carries a call: channels, servers, credentials, encodings and budgets. Internal."""
