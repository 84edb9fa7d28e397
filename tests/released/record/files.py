"""Writes the fixtures."""

import json

import numpy as np

from tests.released.support.frozen import NEWEST

_WIDTH = 200


def save(name, document):
    (NEWEST / name).write_text(_laid_out(document, "") + "\n", "utf-8")


def save_transcript(name, arguments, steps, samples, **more):
    save(f"{name}.json", {"sim": arguments, **more, "steps": steps})
    np.savez_compressed(NEWEST / f"{name}.npz", **samples)


def _laid_out(value, indent):
    """JSON with each short part, and each message, on one line."""
    text, inner = json.dumps(value), indent + " "
    if len(text) <= _WIDTH or not isinstance(value, dict | list) or "send" in value:
        return text
    if isinstance(value, dict):
        items = [f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items()]
    else:
        items = [_laid_out(item, inner) for item in value]
    return f"{text[0]}\n" + ",\n".join(inner + item for item in items) + f"\n{indent}{text[-1]}"
