"""One round, and the schedule that keeps several under way."""
