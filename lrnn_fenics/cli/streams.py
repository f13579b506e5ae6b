"""Standard output and error that cannot fail a run, whatever is printed and wherever it goes."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO, cast

# A terminal would obey these. Progress bars need the carriage return.
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


class SafeStream:
    """Escapes what the stream cannot show, and drops what it cannot take.

    Attributes:
        failure: Why it stopped taking text: a closed pipe or a full disk, say.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        shown = _CONTROLS.sub(lambda match: f"\\x{ord(match[0]):02x}", text)
        with self._surviving():
            self._stream.write(shown.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._surviving():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            with suppress(OSError):  # Or else Python tries its buffer again on the way out.
                silence(self._stream.fileno())


def silence(descriptor: int) -> None:
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)


@contextmanager
def safe_streams() -> Iterator[SafeStream]:
    """Replace both streams within the block, and yield standard output."""
    with open(os.devnull, "w", encoding="utf-8") as nowhere:
        # Python has None for a stream that was closed before it started.
        output = SafeStream(sys.stdout or nowhere)
        errors = SafeStream(sys.stderr or nowhere)
        with redirect_stdout(cast(TextIO, output)), redirect_stderr(cast(TextIO, errors)):
            try:
                yield output
            finally:
                output.flush()
                errors.flush()
