"""A running session, rebuilt from what its daemon sends."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.dsp.filters import block_means
from closedloop.dsp.grades import block_step
from closedloop.dsp.ring import Ring
from closedloop.report.evoked import Evoked
from closedloop.session.header import Header
from closedloop.session.reader import Contents, Session
from closedloop.web.tuning_view import TuningView
from closedloop.wire.client import Client
from closedloop.wire.news import News

RECENT_S = 8.0
_MOST_MUSCLES = 8
_MOST_LOOKS = 25
_MOST_EPOCHS = 10  # per turn, so that a console which joins late shows the present while it catches up


@dataclass(frozen=True)
class RemoteSession(Session):
    """A session whose samples are asked of its daemon."""

    client: Client

    def read(self, start: int = 0, stop: int | None = None, *, emg: bool = False) -> Array:
        return self.client.read(start, self.samples if stop is None else stop, emg=emg)


def live_session(client: Client) -> Session:
    """Fetch the session that a daemon is running, as far as it has come.

    The result does not grow as the session goes on, so call this function again to see newer trials. The samples
    are fetched from the daemon when you read them, and can be read only for as long as it runs. A blind session
    hides here what it hides from the consoles.

    Args:
        client: A `Client` for that daemon.

    Returns:
        A `Session` with the trials and events so far, which can be used like one from `load_session`.

    Raises:
        NoAnswerError: The daemon does not answer.
    """
    news = client.news(0)
    contents, records = Contents(Header.model_validate(news.header)), list(news.records)
    while news.more:
        news = client.news(len(records))
        records += news.records
    for record in records:
        contents.take(record)
    return RemoteSession(Path(), **contents.fields(news.samples, list(contents.trials)), client=client)


class Muscles:
    """The last seconds of EMG at its full rate: the second stream's if there is one, or else the EEG stream's."""

    def __init__(self, session: Session) -> None:
        second = session.header.emg_stream
        stream = second or session.stream
        self.apart = second is not None
        self._columns = stream.of_kind("emg")
        if second:  # its channels need not be named as muscles
            named = [index for index, kind in enumerate(second.kinds) if kind != "trigger"]
            self._columns = sorted(named, key=lambda index: second.kinds[index] != "emg")[:_MOST_MUSCLES]
        self.labels = [stream.channels[index] for index in self._columns]
        self.rate_hz = stream.rate_hz
        self._ring = Ring(round(RECENT_S * self.rate_hz), len(self._columns))
        self._end = 0

    def last(self, seconds: float) -> Array:
        """`(times, muscles)`."""
        return _last(self._ring, round(seconds * self.rate_hz))

    def take(self, samples: Array) -> None:
        self._ring.append(samples[:, self._columns])

    def catch_up(self, session: Session, stop: int) -> None:
        """With the second stream, which has `stop` samples by now."""
        start = max(self._end, stop - self._ring.capacity)
        if self.apart and stop > start:
            self.take(samples := session.read(start, stop, emg=True))
            self._end = start + len(samples)


def _last(ring: Ring, count: int) -> Array:
    return ring.read(max(ring.start, ring.end - count), ring.end).astype(float)


class Recent:
    """The last seconds of every channel, at a rate that is enough to look at."""

    def __init__(self, session: Session) -> None:
        self._step = block_step(session.stream)
        self.rate_hz = session.stream.rate_hz / self._step
        self._ring = Ring(round(RECENT_S * self.rate_hz), len(session.stream.channels))
        self.muscles = Muscles(session)
        self._end = 0

    @property
    def end_s(self) -> float:
        return self._end / self.rate_hz

    def last(self, seconds: float) -> Array:
        """`(times, channels)`."""
        return _last(self._ring, round(seconds * self.rate_hz))

    def catch_up(self, session: Session) -> None:
        stop = session.samples // self._step
        start = max(self._end, stop - self._ring.capacity)
        if stop > start:
            samples = session.read(start * self._step, stop * self._step)
            means = block_means(samples, self._step)
            if not self.muscles.apart:
                self.muscles.take(samples)
            self._ring.append(np.where(np.isfinite(means), means, np.nan))
            self._end = start + len(means)


class Follower:
    """Keeps up with a daemon's records and its newest samples."""

    session: Session
    recent: Recent
    evoked: Evoked
    tuning: TuningView
    _contents: Contents

    def __init__(self, client: Client) -> None:
        self._client = client
        self.run = ""
        """Empty until a daemon has answered."""
        self.records = 0

    def turn(self) -> None:
        """Raises what the client does."""
        for _ in range(_MOST_LOOKS):
            news = self._client.news(self.records)
            if news.run != self.run:
                news = self._begin(self._client.news(0))
            for record in news.records:
                self._contents.take(record)
            self.records += len(news.records)
            self.session = self._session(news.samples)
            if not news.more:
                break
        self.recent.catch_up(self.session)
        self.recent.muscles.catch_up(self.session, news.emg_samples)
        self.evoked.catch_up(self.session, ended=self._contents.summary is not None, most=_MOST_EPOCHS)
        self.tuning.catch_up(self.session, _MOST_EPOCHS)

    def _begin(self, news: News) -> News:
        """Nothing of another daemon's session is kept."""
        self._contents = Contents(Header.model_validate(news.header))
        session = self._session(0)
        self.recent, self.evoked, self.run, self.records = Recent(session), Evoked(session), news.run, 0
        self.tuning = TuningView(session)
        return news

    def _session(self, samples: int) -> Session:
        return RemoteSession(Path(), **self._contents.fields(samples, list(self._contents.trials)), client=self._client)
