import numpy as np
from playwright.sync_api import expect

from tests.heads import SHAPE, client, series

expect.set_options(timeout=20_000)

# The rightmost column of a canvas that holds a strong colour, as only a trace does.
TRACE_END = """canvas => {
    const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    let end = 0;
    for (let n = 0; n < data.length; n += 4) {
        const strong = data[n + 3] > 200 && Math.abs(data[n] - data[n + 2]) > 80;
        if (strong) end = Math.max(end, (n / 4) % width);
    }
    return end;
}"""


def test_the_traces_grow_and_failure_shows(page, own_server):
    page.goto(own_server.url)
    expect(page.locator("#empty")).to_contain_text(own_server.endpoint)
    ends = []
    with client(own_server, name="<script>alert(1)</script>") as run:
        for count in (2, 7, 12):
            while run.send_volume(series()[..., len(ends) % 2]) < count - 1:
                pass
            expect(page.locator("#status")).to_contain_text(f"{count} volumes")
            ends.append([canvas.evaluate(TRACE_END) for canvas in page.locator("canvas").all()])
        assert np.shape(ends) == (3, 3)
        assert (np.diff(ends, axis=0) > 50).all()
        expect(page.locator("#runs")).to_contain_text("<script>alert(1)</script>")

        run.send_volume(series()[..., 1])
        expect(page.locator("#shifts")).to_contain_text("x right 1.50")
        run.send_volume(np.zeros(SHAPE))
        expect(page.locator("#failure")).to_contain_text("volume 13: the volume is all zero")
        expect(page.locator("#shifts")).to_contain_text("x right –")

    own_server.stop()
    expect(page.locator("#status")).to_contain_text("No connection")
    own_server.start()
    expect(page.locator("#status")).to_contain_text("14 volumes, 0:28, finished")
