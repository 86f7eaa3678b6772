"""The sender. It imports without numba."""

import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

import msgpack
import numpy as np
import zmq
from numpy.typing import ArrayLike, DTypeLike

from rtreg.errors import InputError, ServerError
from rtreg.geometry.grid import Grid, Pixels, as_pixels
from rtreg.ingest.ring import attach
from rtreg.ingest.wire import DEFAULT_ENDPOINT, DTYPES, VERSION
from rtreg.quality.measures import Measures, measures_from
from rtreg.quality.motion import Motion, from_fields

_CONNECT_S = 5.0


class Client:
    """One run, sent to a server. Use it from one thread, in a `with` block.

    Sending returns at once while the server keeps up, and waits when it does not. So an error
    about one volume may be raised by a later call, at the latest by `close`.

    Args:
        endpoint: The server's `--ingest` address.
        shape: Voxels along i, j and k. Slices are planes of constant k.
        affine: 4×4, from (i, j, k) to RAS millimetres.
        tr_s: Seconds from one volume to the next.
        dtype: uint8, int16, uint16, float32 or complex64.
        slice_times_s: When each slice is acquired, from the start of its volume.
        name: What the dashboard calls the run.
        scanner: What it calls the scanner.
        visit: Runs that give the same text are summed. By default the server groups them.
        planned_volumes: How long the run is meant to be.
        reference: The number of a volume, or an image [i, j, k] on the same grid. By default,
            the first volume of the steady state.
        weights: A mask or weights [i, j, k]: how much each voxel of the reference counts.
        dummy_volumes: How many come before the steady state. By default they are detected.
        events: For the activation map: each onset and duration, in seconds from volume 0.
        blocks_s: Or the lengths of alternating rest and task.
        labels: Whole numbers [i, j, k], of regions whose means `measures` gives.
        shm: Pass pixels through shared memory; for a server on this machine, run by this user.
        aligned: Have each aligned volume sent back, to be fetched with `aligned`.
        timeout_s: The longest wait for an answer.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        shape: Sequence[int],
        affine: ArrayLike,
        tr_s: float,
        dtype: DTypeLike = "float32",
        slice_times_s: Sequence[float] | None = None,
        name: str = "",
        scanner: str = "",
        visit: str = "",
        planned_volumes: int | None = None,
        reference: int | ArrayLike | None = None,
        weights: ArrayLike | None = None,
        dummy_volumes: int | None = None,
        events: ArrayLike | None = None,
        blocks_s: Sequence[float] | None = None,
        labels: ArrayLike | None = None,
        shm: bool = False,
        aligned: bool = False,
        timeout_s: float = 60.0,
    ) -> None:
        grid = Grid.checked(tuple(shape), affine)
        self._shape, self._dtype = grid.shape, _wire_dtype(dtype)
        start = {
            "type": "start",
            "shape": grid.shape,
            "dtype": self._dtype.name,
            "affine": grid.affine.tolist(),
            "tr_s": float(tr_s),
            "slice_times_s": None if slice_times_s is None else [*map(float, slice_times_s)],
            "name": name,
            "scanner": scanner,
            "visit": visit,
            "planned_volumes": np.array(planned_volumes).tolist(),
            "dummy_volumes": np.array(dummy_volumes).tolist(),
            "events": None if events is None else as_pixels(events, "the design", 2).tolist(),
            "blocks_s": np.array(blocks_s).tolist(),
            "shm": bool(shm),
            "send_motion": True,
            "send_measures": True,
            "send_aligned": bool(aligned),
        }
        if isinstance(reference, int | np.integer):
            start["reference"], reference = int(reference), None
        given = {"reference": reference, "weights": weights, "labels": labels}
        images = {key: image for key, image in given.items() if image is not None}
        frames = [_real_image(image, f"the {key}", grid.shape) for key, image in images.items()]

        self._endpoint, self._timeout_s = endpoint, timeout_s
        self._seq = self._volumes = 0
        self._unanswered: dict[int, int | None] = {}  # by seq, the slot that each holds
        self._motions: dict[int, Motion] = {}
        self._measures: dict[int, Measures] = {}
        self._aligned: dict[int, Pixels] | None = {} if aligned else None
        self._fetched: set[int] = set()
        self._terms: dict[str, Any] = {}
        self._ring: memoryview | None = None
        self._socket = _connect(endpoint)
        try:
            self._request(start | {"images": [*images]}, frames)
            self._wait(lambda: bool(self._terms), "the start of the run")
            if shm:
                self._attach()
        except BaseException:
            self._abort()
            raise

    @property
    def run_id(self) -> str:
        """The run's id in the server's API."""
        return str(self._terms["run"])

    def send_volume(self, volume: ArrayLike, index: int | None = None) -> int:
        """Send a volume [i, j, k]. Returns its index: by default, the next one."""
        index = self._volumes if index is None else int(index)
        self._send({"type": "volume"}, index, as_pixels(volume, "the volume", self._shape))
        return index

    def send_slice(self, pixels: ArrayLike, index: int, k: int) -> None:
        """Send slice `k`, indexed [i, j], of volume `index`. Slices may go in any order."""
        if not 0 <= k < self._shape[2]:
            raise InputError(f"there is no slice {k}; number them 0 to {self._shape[2] - 1}")
        plane = as_pixels(pixels, "the slice", self._shape[:2])
        self._send({"type": "slice", "slice": int(k)}, int(index), plane)

    def motion(self, index: int) -> Motion:
        """Wait for a volume's motion. It can also be read after the run is closed.

        A first volume's may change to "unsteady" once later ones show that the signal is settling.
        """
        self._require_sent(index)
        self._wait(lambda: index in self._motions, f"the motion of volume {index}")
        return self._motions[index]

    def measures(self, index: int) -> Measures:
        """Wait for a volume's other measures, which follow its motion."""
        self._require_sent(index)
        self._wait(lambda: index in self._measures, f"the measures of volume {index}")
        return self._measures[index]

    def aligned(self, index: int) -> Pixels:
        """Wait for an aligned volume, as float32 or complex64. Each is kept until it is fetched."""
        if (waiting := self._aligned) is None:
            raise InputError(
                "aligned volumes were not asked for; make the Client with aligned=True"
            )
        if index in self._fetched:
            raise InputError(f"aligned volume {index} was fetched already; keep it if you need it")
        if (motion := self.motion(index)).matrix is None:
            waiting.pop(index, None)
            raise InputError(f"volume {index} was not aligned: {motion.reason}; check its status")
        self._wait(lambda: index in waiting, f"aligned volume {index}")
        self._fetched.add(index)
        return waiting.pop(index)

    def close(self, volumes: int = 0) -> None:
        """End the run, and wait until the server has stored and registered all of it.

        If the scanner made more `volumes` than were sent, the others are recorded as failed.
        """
        if self._socket.closed:
            return
        self._volumes = max(self._volumes, int(volumes))
        try:
            self._request({"type": "end", "run": self.run_id, "volumes": self._volumes})
            self._wait(lambda: not self._unanswered, "the end of the run")
        finally:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        if kind is None:
            self.close()
        else:
            self._abort()

    def _attach(self) -> None:
        ring = self._terms["shm"]
        try:
            self._ring = attach(ring["name"], ring["slots"] * ring["slot_bytes"])
        except (OSError, ImportError) as error:
            raise InputError(
                f"cannot open the server's shared memory ({error}); "
                "run on its machine as its user, or send over TCP"
            ) from None

    def _require_sent(self, index: int) -> None:
        if not 0 <= index < self._volumes:
            raise InputError(f"volume {index} has not been sent; send it first")

    def _send(self, header: dict[str, Any], index: int, pixels: Pixels) -> None:
        if index < 0:
            raise InputError(f"there is no volume {index}; number them from 0")
        # Rounding to a shorter float is harmless. Wrapping an integer around is not.
        rule: Any = "safe" if self._dtype.kind in "iu" else "same_kind"
        if not np.can_cast(pixels.dtype, self._dtype, rule):
            raise InputError(
                f"the pixels are {pixels.dtype.name}, but the run is {self._dtype.name}; "
                "convert them, or give the Client that dtype"
            )
        self._require_open()
        while self._socket.poll(0):
            self._receive()
        self._wait(lambda: len(self._unanswered) < self._terms["window"], "room to send")
        header |= {"run": self.run_id, "index": index}
        if self._ring is None:
            self._request(header, [pixels.astype(self._dtype, order="F", subok=False).T.data])
        else:
            ring = self._terms["shm"]
            slot = min(set(range(ring["slots"])).difference(self._unanswered.values()))
            offset = slot * ring["slot_bytes"]
            np.ndarray(pixels.shape, self._dtype, self._ring, offset, order="F")[...] = pixels
            self._request(header | {"slot": slot})
        self._volumes = max(self._volumes, index + 1)

    def _request(self, header: dict[str, Any], frames: Sequence[Any] = ()) -> None:
        packed = msgpack.packb({"version": VERSION, "seq": self._seq, **header})
        self._require_server()
        self._socket.send_multipart([packed, *frames], copy=False)
        self._unanswered[self._seq] = header.get("slot")
        self._seq += 1

    def _require_open(self) -> None:
        if self._socket.closed:
            raise InputError("the run is closed; make a new Client for a new run")

    def _require_server(self) -> None:
        """The socket can be written to only while it is connected."""
        if not self._socket.poll(int(1000 * min(_CONNECT_S, self._timeout_s)), zmq.POLLOUT):
            raise ServerError(f"no server is at {self._endpoint}; check that `rtreg serve` is up")

    def _wait(self, arrived: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + self._timeout_s
        while not arrived():
            self._require_open()
            if self._socket.poll(100):
                if self._receive() != "ping":
                    deadline = time.monotonic() + self._timeout_s
                continue
            self._require_server()
            if time.monotonic() > deadline:
                raise ServerError(
                    f"waited {self._timeout_s:g} s for {what} from {self._endpoint}; "
                    "check the server's log"
                )

    def _receive(self) -> str:
        header, *frames = self._socket.recv_multipart(copy=False)
        reply = msgpack.unpackb(header.buffer)
        kind = str(reply["type"])
        if kind in ("ack", "error"):
            self._unanswered.pop(reply["seq"], None)
        if kind == "error":
            blame = ServerError if reply["code"] in ("server", "unknown_run") else InputError
            raise blame(reply["message"])
        if kind == "ack":
            self._terms = self._terms or reply
            if "warning" in reply:
                warnings.warn(reply["warning"], RuntimeWarning, stacklevel=2)
        elif kind in ("motion", "revised"):
            self._motions[reply["index"]] = from_fields(reply)
        elif kind == "measures":
            self._measures[reply["index"]] = measures_from(reply)
        elif kind == "aligned" and self._aligned is not None:
            pixels = np.frombuffer(frames[0].buffer, np.dtype(reply["dtype"]).newbyteorder("<"))
            self._aligned[reply["index"]] = pixels.reshape(self._shape, order="F").copy(order="F")
        return kind

    def _abort(self) -> None:
        """Tell the server that the run broke off, without waiting for more than a moment."""
        if self._terms and not self._socket.closed:
            end = {"version": VERSION, "seq": self._seq, "type": "end", "aborted": True}
            with suppress(zmq.Again):
                self._socket.send(msgpack.packb(end | {"run": self.run_id}), zmq.DONTWAIT)
        self._release()

    def _release(self) -> None:
        self._ring = None
        self._socket.context.destroy(linger=1000)


def _wire_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    with suppress(TypeError):
        name = np.dtype(dtype).name
        name = {"float64": "float32", "complex128": "complex64"}.get(name, name)
        if name in DTYPES:
            return np.dtype(name).newbyteorder("<")
    raise InputError(f"pixels cannot be sent as {dtype}; use one of {', '.join(DTYPES)}")


def _real_image(image: ArrayLike, name: str, shape: tuple[int, ...]) -> bytes:
    pixels = as_pixels(image, name, shape)
    return (np.abs(pixels) if np.iscomplexobj(pixels) else pixels).astype("<f4").tobytes(order="F")


def _connect(endpoint: str) -> "zmq.Socket[bytes]":
    dealer = zmq.Context().socket(zmq.DEALER)
    dealer.immediate = True
    dealer.linger = 1000
    dealer.ipv6 = "[" in endpoint
    try:
        dealer.connect(endpoint)
    except zmq.ZMQError:
        dealer.context.destroy()
        raise InputError(f"{endpoint!r} is not an endpoint; give tcp://ADDRESS:PORT") from None
    return dealer
