"""EDF and XDF files, written byte by byte from their specifications."""

import struct

import numpy as np


def write_edf(path, data, rate_hz, labels, unit="uV", full=3276.7, starts_s=None, notes=()):
    """Records of 1 s. With `starts_s` it is EDF+D. `notes` are onset and bytes."""
    records, count = data.shape[1] // rate_hz, len(labels) + 1

    def field(values, width):
        return b"".join((value if isinstance(value, bytes) else str(value).encode()).ljust(width) for value in values)

    head = (
        field([0], 8)
        + field(["X X X X", "Startdate X X X X"], 80)
        + field(["01.01.20", "00.00.00", 256 * (count + 1)], 8)
    )
    head += field(["EDF+D" if starts_s else "EDF+C"], 44) + field([records, 1], 8) + field([count], 4)
    head += field([*labels, "EDF Annotations"], 16) + field([""] * count, 80) + field([unit] * len(labels) + [""], 8)
    head += b"".join(field([limit] * count, 8) for limit in (-full, full, -32767, 32767)) + field([""] * count, 80)
    head += field([rate_hz] * len(labels) + [60], 8) + field([""] * count, 32)
    for record, start_s in enumerate(starts_s or range(records)):
        head += np.round(data[:, record * rate_hz : (record + 1) * rate_hz] / full * 32767).astype("<i2").tobytes()
        own = b"".join(b"+%g\x14%b\x14\0" % note for note in notes if start_s <= note[0] < start_s + 1)
        head += (b"+%g\x14\x14\0" % start_s + own).ljust(120, b"\0")
    path.write_bytes(head)
    return path


def _chunk(tag, number, content):
    body = struct.pack("<HI", tag, number) + content
    return b"\x04" + struct.pack("<I", len(body)) + body


def xdf_stream(number, name, kind, rate_hz, stamps_s, values, labels=(), offsets=((0, 0), (5, 0))):
    """`values` are texts or `(samples, channels)`, and `offsets` the times and sizes of the clock's corrections."""
    text = isinstance(values, list)
    channels = "".join(f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels)
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{1 if text else values.shape[1]}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate><channel_format>{'string' if text else 'float32'}</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    chunks = [_chunk(2, number, header.encode())]
    for first in range(0, len(values), 250):
        rows = [
            b"\x08"
            + struct.pack("<d", stamp_s)
            + (bytes([1, len(row)]) + row.encode() if text else row.astype("<f4").tobytes())
            for stamp_s, row in zip(stamps_s[first : first + 250], values[first : first + 250], strict=True)
        ]
        chunks.append(_chunk(3, number, b"\x04" + struct.pack("<I", len(rows)) + b"".join(rows)))
    return b"".join(chunks + [_chunk(4, number, struct.pack("<dd", *offset)) for offset in offsets])


def write_xdf(path, *streams):
    version = struct.pack("<H", 1) + b"<info><version>1.0</version></info>"
    path.write_bytes(b"XDF:\x01" + bytes([len(version)]) + version + b"".join(streams))
    return path
