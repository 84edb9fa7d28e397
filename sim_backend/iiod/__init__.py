"""Emulated Pluto, AD9361 and FMComms5 boards, served over libiio's network protocol."""
