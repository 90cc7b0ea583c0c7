"""A node's part in backing up, restoring and verifying the cluster."""
