"""One round, the schedule that keeps several under way, and what they leave behind."""
