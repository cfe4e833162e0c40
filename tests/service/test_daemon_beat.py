"""What the daemon tells its driver of the limits."""

import asyncio
from types import SimpleNamespace

from closedloop.service.daemon import _beat
from tests.subjects import Bench


def test_the_heartbeat_carries_a_threshold_once_it_is_measured():
    engine, sent = Bench().engine, []

    async def beat(limits, device):
        sent.append(limits.motor_threshold)
        engine.pacing.apply_threshold(35.0)

    async def two_beats():
        header = SimpleNamespace(device=engine.services.device, settings=engine.config)
        task = asyncio.create_task(_beat(SimpleNamespace(beat=beat), SimpleNamespace(engine=engine), header))
        while len(sent) < 2 and not task.done():
            await asyncio.sleep(0.01)
        task.cancel()

    asyncio.run(two_beats())
    assert sent[:2] == [None, 35.0]
