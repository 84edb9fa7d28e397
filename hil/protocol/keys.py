"""CURVE keys for the control link, which any address but loopback must use."""

import ipaddress
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import zmq
import zmq.auth

from hil.config.schema import Control
from hil.errors import InputError
from hil.host.files import draft_beside, write_whole

_CONTROLLER, _DEVICE = "controller", "device"


def generate_keys(folder: Path) -> None:
    """Make a key pair for the controller and one for its devices, or neither. Never overwrites."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} already exists and is not an empty folder. Choose another, so that no key is lost."
        )
    try:
        with ExitStack() as undo:
            # A new folder gets its name once it is full. One that exists may be in use, so it stays.
            filling = folder if folder.exists() else draft_beside(folder)
            if filling != folder:
                filling.mkdir(parents=True)
                undo.callback(filling.rmdir)
            filling.chmod(0o700)
            for name, text in (_certificates(_CONTROLLER) | _certificates(_DEVICE)).items():
                write_whole(filling / name, text, existing="refuse", private=name.endswith("_secret"))
                undo.callback((filling / name).unlink)
            if filling != folder:
                filling.rename(folder)
            undo.pop_all()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None


def _certificates(role: str) -> dict[str, bytes]:
    """A new key pair's two files by name, in ZMQ's certificate format."""
    public, secret = zmq.curve_keypair()
    body = b'metadata\ncurve\n    public-key = "%s"\n' % public
    secret_line = b'    secret-key = "%s"\n' % secret
    return {
        f"{role}.key": b"# A public CURVE key.\n" + body,
        f"{role}.key_secret": b"# A secret CURVE key. Keep it private.\n" + body + secret_line,
    }


def check_address(control: Control) -> None:
    try:
        parts = urlsplit(control.address)
        host, is_whole = parts.hostname or "", parts.scheme == "tcp" and parts.hostname and parts.port
    except ValueError:
        is_whole = False
    if not is_whole:
        raise InputError(f"control.address: {control.address!r} must have the form tcp://HOST:PORT.")
    if control.keys is None and not _is_loopback(host):
        raise InputError(
            f"control.keys: {control.address} can be reached from other hosts, so it needs keys. "
            "Make them with `hil keys FOLDER`, and set control.keys to that folder."
        )


def secure_controller(socket: zmq.Socket, folder: str) -> bytes:
    """Make `socket` a CURVE server, and return the one device key that it may admit."""
    socket.curve_publickey, socket.curve_secretkey = _key_pair(folder, _CONTROLLER)
    socket.curve_server = True
    return _load(Path(folder, f"{_DEVICE}.key"))[0]


def secure_device(socket: zmq.Socket, folder: str) -> None:
    socket.curve_publickey, socket.curve_secretkey = _key_pair(folder, _DEVICE)
    socket.curve_serverkey = _load(Path(folder, f"{_CONTROLLER}.key"))[0]


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _key_pair(folder: str, role: str) -> tuple[bytes, bytes]:
    path = Path(folder, f"{role}.key_secret")
    public, secret = _load(path)
    if secret is None or len(secret) != len(public):
        raise InputError(
            f"control.keys: {path} holds no secret key. Copy it again from the folder that `hil keys` made."
        )
    return public, secret


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
    except (OSError, ValueError):
        public, secret = b"", None
    if len(public) != 40:
        raise InputError(
            f"control.keys: {path} is missing or holds no key. Copy it from the folder that `hil keys` made."
        )
    return public, secret
