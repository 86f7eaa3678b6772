"""Sends a WebSocket client the stored records after its cursor, and then each new one."""

import asyncio
from contextlib import suppress

from fastapi import WebSocket, WebSocketDisconnect

from rtreg.live.hub import Hub

_BATCH = 100


async def stream_records(socket: WebSocket, hub: Hub, cursor: int | None, run: str | None) -> None:
    # Read before accepting, so that a client misses nothing that follows its connection.
    newest = hub.store.last_cursor()
    await socket.accept()
    if cursor is not None and cursor > newest:
        await socket.close(1008, "the cursor is not from this data directory; start again from 0")
        return
    if run is not None and hub.store.run(run) is None:
        await socket.close(1008, "there is no such run; /api/runs lists them")
        return

    news, loop = asyncio.Event(), asyncio.get_running_loop()

    def wake() -> None:
        if not news.is_set():
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(news.set)

    async def send(cursor: int) -> None:
        while True:
            news.clear()
            rows = hub.store.motion_after(cursor, run, _BATCH)
            for cursor, run_id, record in rows:
                await socket.send_text(f'{{"cursor": {cursor}, "run_id": "{run_id}", {record[1:]}')
            await (asyncio.sleep(0) if len(rows) == _BATCH else news.wait())

    hub.subscribers.add(wake)
    try:
        async with asyncio.TaskGroup() as tasks:
            sender = tasks.create_task(send(newest if cursor is None else cursor))
            while (await socket.receive())["type"] != "websocket.disconnect":
                pass
            sender.cancel()
    except* WebSocketDisconnect:
        pass
    finally:
        hub.subscribers.discard(wake)
