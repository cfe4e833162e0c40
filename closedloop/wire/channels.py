"""The channels' grades, worked out on the console's side from the daemon's records and newest samples."""

from collections.abc import Callable

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.records import BadChannels, Trial
from closedloop.dsp.filters import block_means
from closedloop.dsp.grades import GRADED_S, ChannelGrade, block_step, grade_channels
from closedloop.protocol.config import Config
from closedloop.protocol.resolve import with_named_kinds
from closedloop.wire.news import News


def ask_grades(look: Callable[[int], News], read: Callable[[int, int], Array]) -> list[ChannelGrade]:
    """`look` and `read` are a client's `news` and `read`."""
    news = look(0)
    header, records = news.header or {}, list(news.records)
    while news.more:
        news = look(len(records))
        records += news.records
    settings = Config.model_validate(header["settings"])
    stream = with_named_kinds(Stream.model_validate(header["stream"]), settings)
    named = {stream.channels[stream.index(label, "")]: "left out" for label in settings.eeg.bad_channels}
    bad = next((each.reasons for each in records[::-1] if isinstance(each, BadChannels)), named)
    start = max(0, news.samples - round(GRADED_S * stream.rate_hz))
    pulses_s = [each.onset - start / stream.rate_hz for each in records if isinstance(each, Trial) and each.given]
    return grade_channels(stream, block_means(read(start, news.samples), block_step(stream)), pulses_s, bad)
