"""Radio profiles and Pluto firmware settings."""
