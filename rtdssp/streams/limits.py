"""What a stream may ask of this process. Each limit is well above real use.

ZeroMQ holds up to 256 unread messages, so 8 GiB at worst. A message of many frames is cut off at about 64 MiB
from a ``tcp://`` sender on Linux, and is otherwise unbounded.
"""

from rtdssp.errors import UserError

MAX_CHANNELS = 4096
MAX_SFREQ = 1e6
MAX_VALUES_PER_SECOND = 50e6  # ten times 120 channels at 40 kHz
MAX_MESSAGE_BYTES = 32 * 2**20
MAX_HEADER_BYTES = 4 * 2**20
MAX_NESTING = 16
MAX_MEASUREMENT_BYTES = 16 * 2**20  # unpacked; a whole-head system needs under 2 MiB
MAX_MEASUREMENT_OBJECTS = 200_000  # each costs a hundred times its text


def check_lsl_shape(name: str, n_channels: int, sfreq: float) -> None:
    """In LSL and XDF, a rate of 0 is no mistake."""
    if sfreq == 0:
        raise UserError(
            f'stream "{name}" has no regular sampling rate, so it holds markers, not signals. '
            "Choose the stream that carries the sensors."
        )
    check_shape(name, n_channels, sfreq)


def check_shape(name: str, n_channels: int, sfreq: float) -> None:
    """Refuse a stream before anything is allocated from what it claims."""
    if sfreq == 0:
        raise UserError(f'stream "{name}" gives a sampling rate of 0. Have its source state the true rate.')
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise UserError(f'stream "{name}" has {n_channels} channels; 1 to {MAX_CHANNELS} are supported.')
    if not 0 < sfreq <= MAX_SFREQ:
        raise UserError(f'stream "{name}" is sampled at {sfreq:g} Hz; up to {MAX_SFREQ:.0f} Hz is supported.')
    if n_channels * sfreq > MAX_VALUES_PER_SECOND:
        raise UserError(
            f'stream "{name}" has {n_channels} channels at {sfreq:g} Hz; up to '
            f"{MAX_VALUES_PER_SECOND:,.0f} values a second are supported. Send fewer channels or decimate."
        )
