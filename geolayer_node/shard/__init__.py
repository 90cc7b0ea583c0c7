"""What a home promises: its clock, log, locks, prepared transactions and watermark."""
