"""A cluster in containers: the compose file, and what each container runs."""
