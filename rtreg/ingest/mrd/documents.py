"""Picks a few values out of MRD's XML. All else, the patient's details included, is dropped."""

from dataclasses import dataclass
from xml.etree import ElementTree

from rtreg.errors import InputError


@dataclass(frozen=True)
class Header:
    tr_s: float | None = None
    name: str = ""
    slices: range | None = None
    repetitions: range | None = None


def read_header(data: bytes) -> Header:
    """Whatever is missing or malformed is left out. Clients send placeholders that are not XML."""
    if (root := _parse(data)) is None:
        return Header()
    try:
        tr_s = float(root.findtext("{*}sequenceParameters/{*}TR", "")) / 1000
    except ValueError:
        tr_s = None
    name = root.findtext("{*}measurementInformation/{*}protocolName", "")
    name = "".join(filter(str.isprintable, name.strip()[:150]))
    return Header(tr_s, name, _limits(root, "slice"), _limits(root, "repetition"))


def read_attributes(data: bytes) -> dict[str, list[str]]:
    if (root := _parse(data)) is None:
        if b"Dir<" in data:  # going on without the directions could mirror the motion
            raise InputError("an image's attributes are not valid XML; correct the sender")
        return {}
    return {
        meta.findtext("{*}name", "").strip(): [v.text or "" for v in meta.iterfind("{*}value")]
        for meta in root.iterfind("{*}meta")
    }


def _parse(data: bytes) -> ElementTree.Element | None:
    text = data.partition(b"\0")[0].decode(errors="replace").strip()
    try:
        # Entities could expand without bound, and MRD has none.
        return None if "<!ENTITY" in text else ElementTree.fromstring(text)
    except ElementTree.ParseError:
        return None


def _limits(root: ElementTree.Element, counter: str) -> range | None:
    """None also for a single value, which is what senders write that do not fill them in."""
    path = f"{{*}}encoding/{{*}}encodingLimits/{{*}}{counter}/{{*}}"
    try:
        least = int(root.findtext(f"{path}minimum", "0"))
        most = int(root.findtext(f"{path}maximum", ""))
    except ValueError:
        return None
    return range(least, most + 1) if 0 <= least < most < 2**16 else None
