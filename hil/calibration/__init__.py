"""Calibration procedures, and their results as data."""
