"""The blocking and asyncio clients. All that they share is free of I/O, in `session`."""
