"""Experiments: schemes compared over the values of configuration keys."""
