"""Makes local links behave like WAN links, by netem or a user-space relay. Internal."""
