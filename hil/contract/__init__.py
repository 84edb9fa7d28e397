"""The tests that every `hil.Radio` must pass. `pytest --hil-radios FILE` runs them on a bench's radios."""
