"""A process that asks of a server what 20 open dashboards do. One of them never reads.

Twenty real browsers would be on machines of their own. Here they would only take the cores.
"""

import asyncio
import json
import socket
import sys
import time

from websockets.asyncio.client import connect

BROWSERS = 20
PICTURE_S = 0.25


async def pictures(port, run_id, view, latest):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    while True:
        await asyncio.sleep(PICTURE_S)
        if latest:
            path = f"/ui/runs/{run_id}/slices?view={view}&index={latest[0]}"
            writer.write(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
            assert head.split()[1] == b"200" or latest[0] < 5


async def browser(port, run_id, number, arrivals):
    address, latest = f"ws://127.0.0.1:{port}/ui/feed?run={run_id}", []
    if number == 0:
        plain = socket.socket()
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        plain.connect(("127.0.0.1", port))
        async with connect(address, sock=plain, max_queue=1, ping_interval=None):
            await asyncio.Future()
    async with connect(address, proxy=None) as feed, asyncio.TaskGroup() as tasks:
        view = ("aligned", "raw", "difference", "tsnr")[number % 4]
        tasks.create_task(pictures(port, run_id, view, latest))
        async for text in feed:
            for each in json.loads(text)["records"]:
                if each["kind"] == "measures":
                    latest[:] = [each["record"]["index"]]
                elif each["kind"] == "motion":
                    arrivals[each["record"]["index"]] = time.time()


async def main(port, run_id):
    """Runs until standard input closes. Then prints when the last browser had each volume."""
    arrivals = {}
    async with asyncio.TaskGroup() as tasks:
        running = [tasks.create_task(browser(port, run_id, n, arrivals)) for n in range(BROWSERS)]
        await asyncio.sleep(1)
        print("open", flush=True)
        await asyncio.to_thread(sys.stdin.read)
        for task in running:
            task.cancel()
    print(json.dumps([arrivals[index] for index in sorted(arrivals)]))


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), sys.argv[2]))
