"""CURVE keys: encryption and a list of allowed subscribers for ZeroMQ between hosts."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from rtdssp.errors import UserError
from rtdssp.files.paths import check_writable
from rtdssp.files.systems import write_secret
from rtdssp.text import read_text

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Keys:
    """This process's key pair, the sender that its input trusts and the subscribers its outputs admit."""

    public: bytes
    secret: bytes = field(repr=False)
    sender: bytes | None
    allowed: frozenset[bytes]

    def secure_input(self, socket: zmq.Socket) -> None:
        if self.sender is not None:
            socket.curve_publickey, socket.curve_secretkey = self.public, self.secret
            socket.curve_serverkey = self.sender

    def secure_output(self, socket: zmq.Socket) -> ThreadAuthenticator | None:
        """Return the authenticator, to be stopped with the socket. Without one CURVE admits anybody."""
        if not self.allowed:
            return None
        authenticator = ThreadAuthenticator(socket.context)
        authenticator.configure_curve_callback(credentials_provider=self)
        authenticator.start()
        socket.curve_publickey, socket.curve_secretkey, socket.curve_server = self.public, self.secret, True
        return authenticator

    def callback(self, domain: str, key: bytes) -> bool:
        """Answer the authenticator: may the holder of ``key`` subscribe?"""
        if key not in self.allowed:
            _report_once(key)
        return key in self.allowed


@lru_cache(maxsize=64)  # a refused subscriber tries again several times a second
def _report_once(key: bytes) -> None:
    log.warning("refused a subscriber whose key is not allowed: %s", key.decode())


def load_keys(own: Path | None, sender: Path | None, allowed: Sequence[Path]) -> Keys | None:
    if own is None:
        if sender or allowed:
            raise UserError("--sender-key and --allow-key need this host's --key. `rtdssp keys` makes one.")
        return None
    if not sender and not allowed:
        raise UserError(
            "--key protects nothing alone. Add --allow-key for outputs or --sender-key for input."
        )
    return Keys(
        _read_key(own, "public"),
        _read_key(own, "secret"),
        _read_key(sender, "public") if sender else None,
        frozenset(_read_key(path, "public") for path in allowed),
    )


def make_keys(stem: Path, overwrite: bool) -> tuple[Path, Path]:
    """Write ``stem.key`` and ``stem.key_secret`` as ZeroMQ certificates, and return their paths."""
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in paths:
        check_writable(path, overwrite)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'curve\n    public-key = "{public}"\n'
    paths[1].unlink(missing_ok=True)  # a file's mode is set only when it is created
    write_secret(paths[1], f'{shared}    secret-key = "{secret}"\n')
    paths[0].write_text(shared)
    return paths


def _read_key(path: Path, which: str) -> bytes:
    match = re.search(rf'^\s*{which}-key\s*=\s*"([!#-&(-+\--:<-\[\]^a-{{}}]{{40}})"', read_text(path), re.M)
    if match is None:
        suffix = ".key_secret" if which == "secret" else ".key"
        raise UserError(f"{path} holds no {which} key. Give a {suffix} file made by `rtdssp keys`.")
    return match[1].encode()
