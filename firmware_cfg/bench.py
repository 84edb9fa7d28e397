"""The bench file that `hil init` writes."""

from importlib.resources import files

_FIRST_FURTHER_SUBNET = 101  # well clear of the devices', which count up from 3
_ARRAY_TITLE = "# An access point of {boards} Plutos, two more as devices, and no clock wires."
_BOARD_LOSS = """\
# The same between two of the access point's boards. Free space loses 22 dB over one wavelength, 33 cm.
# board_loss_db = 22.0

# One entry a board, in the order of their antennas. They align themselves over the air."""


def bench_file(boards: int = 1) -> str:
    text = files("firmware_cfg").joinpath("bench.toml").read_text("utf-8")
    if boards == 1:
        return text
    head, _, rest = text.partition("\n\n[access_point]\n")
    first, _, tail = rest.partition("\n\n")
    further = (
        f'uri = "ip:192.168.{_FIRST_FURTHER_SUBNET + index}.1"\nboard = "pluto-2r2t"\n'
        'clock = "internal"\nmax_power_dbm = 0.0'
        for index in range(boards - 1)
    )
    entries = "".join(f"[[access_point.boards]]\n{entry}\n\n" for entry in (first, *further))
    return "\n".join(
        [_ARRAY_TITLE.format(boards=boards), *head.splitlines()[1:], _BOARD_LOSS, entries + tail]
    )
