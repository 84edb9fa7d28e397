"""Run folders: writing them, reading them back, replay and the report."""
