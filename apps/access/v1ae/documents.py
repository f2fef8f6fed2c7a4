"""V1-AE documents. The prose of TS 24.486 and its XSD (clause 8.4.2) spell them differently.

We read both, by ignoring case and order, and write in the spelling that the vehicle used.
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

# In the XSD, these hold their value in a child element: wherever they stand, or in one parent only.
WRAPPERS = dict.fromkeys(
    (
        *("v2x-ue-id", "vae-client-id", "geo-id", "plmn-id", "layer2-id"),
        *("dynamic-group-id", "group-leader-id", "prose-layer2-group-id"),
        *("message-info/v2x-group-id", "v2x-service-ids-list/v2x-service-id"),
    ),
    "vaeString",
) | {"v2x-as-address": "vaeURI"}
# The XSD has the prose's names in lower case, but for these.
CAPITALS = re.compile("VRU-|V2P-|PC5-provisioning|V2X-application-QoS|authorized-when")
XSD_NAMES = {
    "relay-V2X-UE-id-list": "relay-V2X-ue-id-list",
    "VRU-zone-configuration-parameters/V2X-service-id": "V2X-service-id",
}
# These take extensions only inside `anyExt`. The others that we extend have none, and take them at their end.
_WITH_ANY_EXT = ("location-tracking-info", "set-PC5-parameters-info", "radio-parameters")
# The XSD's order of the elements that answer a vehicle's requests.
_ANSWERS = (
    *("registration-info", "de-registration-info", "location-tracking-info", "message-info"),
    *("service-discovery-info", "local-service-info"),
)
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
        return {name: texts if name in repeated else texts[0] for name, texts in self.texts().items()}

    def texts(self) -> dict[str, list[str]]:
        """All the children's texts by name. A `geo-id` may also stand in a holder (clause 8.3)."""
        nested = [area for holder in self.all("geographical-identifier") for area in holder.all("geo-id")]
        found: dict[str, list[str]] = {}
        for child in (*self.children, *nested):
            found.setdefault(child.name, []).append(child.text)
        return found


class _Builder:
    """Builds the tree, without other makers' elements (clause 8.7). Stops at the limits while it parses."""

    def __init__(self) -> None:
        self.open = [Element("")]
        self.count = 0
        self.namespaces = {"", NAMESPACE.lower(), EXTENSIONS}

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self.count += 1
        if len(self.open) > settings.VAE_MAX_JSON_DEPTH:
            raise problems.malformed(
                f"The XML is nested deeper than the limit of {settings.VAE_MAX_JSON_DEPTH} levels."
            )
        if self.count > MAX_ELEMENTS:
            raise problems.malformed(f"The XML has more than the limit of {MAX_ELEMENTS} elements.")
        namespace, _, spelling = tag.removeprefix("{").rpartition("}")
        if self.count == 1:
            self.namespaces.add(namespace.lower())  # Whichever the root has stands for the standard's.
        element, parent = Element(spelling), self.open[-1]
        if parent.name == "anyext" and namespace == EXTENSIONS:
            parent = self.open[-2]
        if namespace.lower() in self.namespaces:
            parent.children.append(element)
        self.open.append(element)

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


def write(dialect: str, part: Part, *more: Part) -> str:
    root = "vae-info" if dialect == XSD else "VAE-info"
    content = "".join(_write(dialect, root, *each) for each in sorted((part, *more), key=_place_in_root))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{root} xmlns="{NAMESPACE}">{content}</{root}>'


def _place_in_root(part: Part) -> int:
    return _ANSWERS.index(part[0]) if part[0] in _ANSWERS else len(_ANSWERS)


def _write(dialect: str, parent: str, name: str, content: str | list[Part], ours: bool = False) -> str:
    """Writes one element. `ours` says that it stands inside an extension, where the XSD has no say."""
    declaration = f' xmlns="{EXTENSIONS}"' if name.startswith("x:") else ""
    name, ours = name.removeprefix("x:"), ours or bool(declaration)
    if isinstance(content, str):
        inner = escape(NOT_XML.sub("\ufffd", content), {"\r": "&#13;"})
    else:
        inner = "".join(_write(dialect, name, *part, ours) for part in content if not _is_extension(part))
        added = "".join(_write(dialect, name, *part) for part in content if _is_extension(part))
        inner += f"<anyExt>{added}</anyExt>" if added and name in _WITH_ANY_EXT else added
    if dialect == XSD:
        if not ours and (wrapper := _look_up(WRAPPERS, parent.lower(), name.lower())):
            inner = f"<{wrapper}>{inner}</{wrapper}>"
        name = _look_up(XSD_NAMES, parent, name) or (name if CAPITALS.match(name) else name.lower())
    return f"<{name}{declaration}>{inner}</{name}>"


def _is_extension(part: Part) -> bool:
    return part[0].startswith("x:")


def _look_up(table: dict[str, str], parent: str, name: str) -> str | None:
    return table.get(f"{parent}/{name}") or table.get(name)
