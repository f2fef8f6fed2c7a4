"""V1-AE documents. The prose of TS 24.486 and its XSD (clause 8.4.2) spell them differently.

We read both, by ignoring case, order and namespaces, and write in the spelling that the vehicle used.
"""

import codecs
import re
from dataclasses import dataclass, field
from typing import Any
from xml.sax.saxutils import escape

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError
from django.conf import settings

from apps.core.sbi import problems

MEDIA_TYPE = "application/vnd.3gpp.vae-info+xml"
NAMESPACE = "urn:3gpp:ns:vaeInfo:1.0"
EXTENSIONS = "urn:vae-server:v1ae:1"
PROSE, XSD = "v1ae", "v1ae-xsd"  # Also the names of their routes.
MAX_ELEMENTS = 10_000

# In the XSD, these hold their value in a child element.
WRAPPERS = dict.fromkeys(
    ("v2x-ue-id", "v2x-group-id", "geo-id", "dynamic-group-id", "group-leader-id", "prose-layer2-group-id"),
    "vaeString",
) | {"v2x-as-address": "vaeURI"}
# The XSD has the prose's names in lower case, but for these.
CAPITALS = re.compile("VRU-|V2P-|PC5-provisioning|V2X-application-QoS")
XSD_NAMES = {"relay-V2X-UE-id-list": "relay-V2X-ue-id-list"}
NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")

# A name as the prose spells it, and text or children. A name that starts with `x:` is our extension.
Part = tuple[str, "str | list[Part]"]


@dataclass
class Element:
    spelling: str
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.spelling.lower()

    @property
    def text(self) -> str:
        wrapped = self.all("vaestring") or self.all("vaeuri") or self.all("vaeboolean")
        return wrapped[0].text if wrapped else "".join(self.pieces).strip()

    def all(self, name: str) -> list["Element"]:
        return [child for child in self.children if child.name == name]

    def values(self, *repeated: str) -> dict[str, Any]:
        """The children's texts by name, with a list for each of the `repeated`."""
        nested = [area for holder in self.all("geographical-identifier") for area in holder.children]
        found: dict[str, Any] = {}
        for child in (*self.children, *nested):
            if child.name in repeated:
                found.setdefault(child.name, []).append(child.text)
            else:
                found.setdefault(child.name, child.text)
        return found


class _Builder:
    """Stops at the limits while it parses."""

    def __init__(self) -> None:
        self.open = [Element("")]
        self.count = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.count += 1
        if len(self.open) > settings.VAE_MAX_JSON_DEPTH:
            raise problems.malformed(
                f"The XML is nested deeper than the limit of {settings.VAE_MAX_JSON_DEPTH} levels."
            )
        if self.count > MAX_ELEMENTS:
            raise problems.malformed(f"The XML has more than the limit of {MAX_ELEMENTS} elements.")
        self.open.append(Element(tag.rpartition("}")[2]))
        self.open[-2].children.append(self.open[-1])

    def data(self, text: str) -> None:
        self.open[-1].pieces.append(text)

    def end(self, tag: str) -> None:
        self.open.pop()

    def close(self) -> Element:
        return self.open[0].children[0]


def parse(raw: bytes, charset: str | None = None) -> Element:
    """RFC 7303 section 3: a byte-order mark overrides the charset, and that overrides the declaration."""
    marked = raw.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        parser = DefusedXMLParser(target=_Builder(), encoding=None if marked else charset, forbid_dtd=True)
        parser.feed(raw.lstrip(b" \t\r\n"))
        return parser.close()
    except DefusedXmlException:
        raise problems.malformed("The XML must have no DOCTYPE.") from None
    except (ParseError, ValueError, LookupError) as error:
        raise problems.malformed(f"This is not XML that we can read: {error}") from None


def dialect_of(root: Element) -> str:
    return XSD if root.spelling == "vae-info" else PROSE


def write(dialect: str, part: Part) -> str:
    root = "vae-info" if dialect == XSD else "VAE-info"
    content = _write(dialect, *part)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{root} xmlns="{NAMESPACE}">{content}</{root}>'


def _write(dialect: str, name: str, content: str | list[Part]) -> str:
    if isinstance(content, str):
        inner = escape(NOT_XML.sub("\ufffd", content), {"\r": "&#13;"})
    else:
        inner = "".join(_write(dialect, *part) for part in content)
    if name.startswith("x:"):
        return f'<{name[2:]} xmlns="{EXTENSIONS}">{inner}</{name[2:]}>'
    if dialect == XSD:
        name = name if CAPITALS.match(name) else XSD_NAMES.get(name, name.lower())
        if wrapper := WRAPPERS.get(name):
            inner = f"<{wrapper}>{inner}</{wrapper}>"
    return f"<{name}>{inner}</{name}>"
