"""Averages users' values, whether the controller holds them or the devices do."""
