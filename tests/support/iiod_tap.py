"""A TCP relay between libiio and a virtual radio, which records what the client sends and can tamper."""

import socket
import threading
from contextlib import suppress


class IiodTap:
    def __init__(self, uri):
        _, host, port = uri.split(":")
        self._radio = host, int(port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.uri = f"ip:127.0.0.1:{self._listener.getsockname()[1]}"
        self.commands = []  # each line that a client sent; a WRITE has its value in place of its length
        self.rewrite_value = lambda command, value: value
        self.before_command = lambda command: None
        threading.Thread(target=self._accept, daemon=True).start()

    def written(self, attribute):
        """The values written to an attribute, in order."""
        words = [command.split(" ") for command in self.commands if command.startswith("WRITE ")]
        return [" ".join(line[line.index(attribute) + 1 :]) for line in words if attribute in line]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for connection in self._sockets:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            connection.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                radio = socket.create_connection(self._radio)
                for connection in (client, radio):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.append(connection)
                threading.Thread(target=self._requests, args=(client, radio), daemon=True).start()
                threading.Thread(target=self._replies, args=(radio, client), daemon=True).start()

    def _requests(self, client, radio):
        with suppress(OSError), client.makefile("rb") as stream:
            for line in stream:
                command = line.decode().strip()
                head, _, size = command.rpartition(" ")
                if command.startswith("WRITE "):
                    value = self.rewrite_value(head, stream.read(int(size)).decode().rstrip("\0"))
                    command, line = f"{head} {value}", f"{head} {len(value) + 1}\r\n{value}\0".encode()
                self.commands.append(command)
                self.before_command(command)
                radio.sendall(line)
                if command.startswith("WRITEBUF "):
                    radio.sendall(stream.read(int(size)))
        with suppress(OSError):
            radio.shutdown(socket.SHUT_RDWR)

    def _replies(self, radio, client):
        with suppress(OSError):
            while data := radio.recv(1 << 20):
                client.sendall(data)
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)
