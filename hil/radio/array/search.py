"""Acquisition: finds the leader's marker at each board, then trains the time and frequency trackers."""

from collections.abc import Sequence
from itertools import accumulate

from hil.errors import BoardError
from hil.phy.loudest import find_loudest_first
from hil.phy.oscillator import search_range_hz
from hil.phy.pulse import TAIL_SAMPLES
from hil.radio.array.board import Board
from hil.radio.array.markers import LEADER_MARKER, MAX_AMPLITUDE, OWN_MARKER, Marker, Markers
from hil.radio.array.track import MarkerTrack
from hil.radio.protocol import SLOW_LINK_REMEDY, RadioFlag
from hil.units import w_to_dbm

_TRIES = 4  # a busy computer may make a board slip, or a marker late
_SEARCHED_LOSSES_DB = (10, 45, 80)  # the receivers' full scale under the marker's power, in turn
_SLACK_S = 0.01  # beyond the margin, on each side of the marker
_MIN_SNR_DB = 0.0  # in each sample: weaker markers could not be followed, and a higher gain may help
# Each gap is short enough that the frequency known so far cannot slip a cycle across it.
_TRAINING_GAPS_S = (0.0, 0.002, 0.004, 0.008, 0.016, 0.032, *[0.05] * 4)


def align(boards: Sequence[Board], markers: Markers, margin_s: float) -> None:
    """Leaves the boards muted, at other gains. Raises `BoardError` for one that cannot be aligned."""
    failure = None
    try:
        for _ in range(_TRIES):
            markers.restart()
            for board in boards:
                board.mute()
                board.take_slips()
                board.set_tx_full_scale(w_to_dbm(markers.most_w / MAX_AMPLITUDE**2))
            failure = _search(boards, markers, margin_s) or _train(boards, markers, margin_s)
            if slipped := [board for board in boards if board.take_slips()]:
                failure = BoardError(slipped[0].name, f"it keeps losing samples. {SLOW_LINK_REMEDY}")
            if failure is None:
                return
    finally:
        for board in boards:
            board.mute()
    assert failure is not None
    raise failure


def _search(boards: Sequence[Board], markers: Markers, margin_s: float) -> BoardError | None:
    """The counters are unrelated, so the marker is sought around the same moment of the host's time."""
    leader, searching, rate_hz = boards[0], list(boards), boards[0].info.sample_rate_hz
    slack = round((margin_s + _SLACK_S) * rate_hz)
    for loss_db in _SEARCHED_LOSSES_DB:
        for board in searching:
            board.set_rx_full_scale(w_to_dbm(markers.most_w) - loss_db)
        nows, ahead = {board: board.now() for board in boards}, _lead_samples(boards, margin_s) + slack
        marker = Marker(leader, nows[leader] + ahead, markers.strongest(leader), LEADER_MARKER)
        if failure := _send(leader, [marker]):
            return failure
        pilot = marker.burst[1][-1]
        pending = {b: b.post_captures([(nows[b] + ahead - slack, 2 * slack + len(pilot))]) for b in searching}
        for board, captures in pending.items():
            (capture,), most_hz = captures(), search_range_hz(board.info.carrier_hz, rate_hz)
            samples = capture.samples - capture.samples.mean(axis=1, keepdims=True)
            found = find_loudest_first(samples, pilot, rate_hz, most_hz)
            burst = max(found, key=lambda each: each.snr_db, default=None)
            if burst is not None and burst.snr_db >= _MIN_SNR_DB:
                heard_at = capture.start + burst.exact_start + TAIL_SAMPLES
                board.leader = MarkerTrack(LEADER_MARKER, board.info, marker.at, heard_at, burst.cfo_hz)
                count = round(heard_at)
                board.own = None if board is leader else MarkerTrack(OWN_MARKER, board.info, count, count)
                searching.remove(board)
        if not searching:
            return None
    return _unheard(searching[0], leader)


def _train(boards: Sequence[Board], markers: Markers, margin_s: float) -> BoardError | None:
    rate_hz = boards[0].info.sample_rate_hz
    gaps = (markers.slot_samples + round(gap_s * rate_hz) for gap_s in _TRAINING_GAPS_S)
    slots = [
        markers.slot(at) for at in accumulate(gaps, initial=boards[0].now() + _lead_samples(boards, margin_s))
    ]
    for number, board in enumerate(boards):
        if failure := _send(board, [slot[number] for slot in slots]):
            return failure
    for slot in slots:
        for board in boards:
            if not markers.follow(board, slot, *board.post_captures([markers.window(board, slot)])()):
                return _unheard(board, board if board.leader.path_gain and board.own else boards[0])
    return None


def _send(board: Board, markers: Sequence[Marker]) -> BoardError | None:
    if any(RadioFlag.LATE in flags for flags in board.post_bursts([each.burst for each in markers])()):
        return BoardError(board.name, "its markers keep leaving late. Raise control.margin_s.")
    return None


def _lead_samples(boards: Sequence[Board], margin_s: float) -> int:
    rate_hz = boards[0].info.sample_rate_hz
    return max(board.info.lead_samples for board in boards) + round((margin_s + _SLACK_S) * rate_hz)


def _unheard(listener: Board, sender: Board) -> BoardError:
    source = "its own last TX port" if listener is sender else f"the last TX port of {sender.name}"
    return BoardError(
        listener.name,
        f"it does not hear the marker from {source}. Check those antennas, and keep the boards' within a "
        "metre of each other.",
    )
