"""What a sink tells the program that runs it."""

import asyncio
from collections import deque
from dataclasses import dataclass

from rrnc_net import limits
from rrnc_net.daemon.files import Delivery, Present, Refusal


@dataclass
class Receiving:
    """One transfer, from its offer on. `position` moves as it is stored."""

    size: int | None
    began_at: float
    resumed_at: int = 0
    position: int = 0
    stream_bytes: int = 0  # that this transfer has brought
    stored_at: float | None = None  # when all that could be taken was verified and on disk
    shortfall: str | None = None  # why that was not everything
    dry_run: bool = False


@dataclass(frozen=True)
class Outcome:
    receiving: Receiving
    failure: str | None
    continued: bool  # the source goes on with the same run, in a new transfer


News = Receiving | Delivery | Present | Refusal | Outcome


class Newsroom:
    """A queue of news, each with the source that it is about."""

    def __init__(self) -> None:
        self._news: deque[tuple[str, News]] = deque()
        self._untaken = 0
        self.has_news, self._taken = asyncio.Event(), asyncio.Event()

    def announce(self, source: str, *news: News) -> None:
        if news:
            self._news.extend((source, one) for one in news)
            self._untaken += sum(map(_weight, news))
            self.has_news.set()

    def take(self) -> tuple[str, News]:
        source, news = self._news.popleft()
        self._untaken -= _weight(news)
        self._taken.set()
        if not self._news:
            self.has_news.clear()
        return source, news

    async def wait_for_room(self) -> None:
        while self._untaken > limits.UNTAKEN_NEWS:
            self._taken.clear()
            await self._taken.wait()


def _weight(news: News) -> int:
    return 1 + len(news.names) if isinstance(news, Present) else 1
