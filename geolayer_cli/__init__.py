"""The `geolayer` command. Its modules are internal; its commands and flags are the public surface."""
