"""The monitor's process. It talks to the service in pickles on stdin and stdout, and ends with stdin."""

import os
import pickle
import sys

from rtdssp.streams.listening import listen

_NICENESS = 5


def main() -> None:
    to_service = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not reach that pipe
    host, port, token = pickle.load(sys.stdin.buffer)
    try:
        listener = listen(host, port)
    except OSError as error:
        pickle.dump(str(error.strerror).partition(" (while")[0], to_service)
        to_service.flush()
        return
    pickle.dump(listener.getsockname()[1], to_service)
    to_service.flush()

    # Imported only now, since the service waits for the port.
    from rtdssp.monitor.server import serve

    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    sys.setswitchinterval(0.001)  # the thread that reads the pipe needs the GIL for each piece
    serve(listener, token, sys.stdin.buffer, to_service)


if __name__ == "__main__":
    main()
