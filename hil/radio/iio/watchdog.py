"""A process that silences the radios of a controller that died without closing them.

A killed controller's streams end by themselves, but its transmitters stay at their gain and leak the
carrier. Each line on standard input is the JSON list of the URIs now open; the input ends with the parent.
"""

import json
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

from hil.errors import BenchError
from hil.radio.iio.silence import silence_afresh

_TIMEOUT_S = 2.0


def _silence(uri: str) -> None:
    try:
        silence_afresh(uri, _TIMEOUT_S)
    except BenchError as error:
        print(f"hil: could not mute a radio: {error}", file=sys.stderr)


def main() -> None:
    # A service manager signals the whole group, and this process has to outlast that.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    uris = []
    for line in sys.stdin:
        uris = json.loads(line)
    with ThreadPoolExecutor(max_workers=max(len(uris), 1)) as pool:
        pool.map(_silence, uris)


if __name__ == "__main__":
    main()
