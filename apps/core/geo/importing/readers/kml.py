"""KML: each Placemark is a feature, and each Folder a layer. The file is read as a stream."""

import codecs
import posixpath
import re
from array import array
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote
from xml.sax import ContentHandler, SAXParseException

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from apps.core.geo.importing import texts
from apps.core.geo.importing.job import AreaFileError, Feature, Job, quoted
from apps.core.geo.importing.parts import Parts, Path

MAX_DEPTH = 100
MAX_NAMES = 10_000  # Of elements and attributes. The parser keeps each.
MAX_TAG = 4  # MiB, also for a comment. The parser reads it again for each piece that arrives.
MAX_COORDINATES = 64 * 2**20
MAX_TEXT = 4096  # Of a name or value. The rest is dropped, since no id is that long.
CONTAINERS = ("Folder", "Document")
TEXTS = {"name", "value", "SimpleData", "coordinates", "coord", "href"}
PROLOGUE = re.compile(r"^[\s\ufeff]+|<!DOCTYPE\s+\w+\s*>")
DECLARED = re.compile(r"<\?xml[^>]*encoding=[\"']([\w.-]+)")
NUMBER = r"([-+]?[\d.]++(?:[eE][-+]?\d++)?)"
# What programs write, with or without heights. A short list of it is converted in one step.
PLAIN = re.compile(r"(?:[-\d.]++,[-\d.]++(?:\s++|$))++|((?:[-\d.]++,[-\d.]++,[-\d.]++(?:\s++|$))++)")
MAX_SPLIT = 2**20
# The standard has no space within a tuple, and no comma between two. Files have either.
TIGHT = re.compile(rf"\s*+{NUMBER},{NUMBER}(?:,[^\s,]++)?,?(?:\s++|$)")
SPACED = re.compile(rf"\s*+{NUMBER}\s*+,\s*+{NUMBER}(?:\s*+,\s*+[^\s,]++)?(?:\s++|$)")


def features(raw: bytes, name: str, neighbours: Collection[str], job: Job) -> Iterator[Feature]:
    # With namespaces off, a prefix that was never declared does no harm. Google Earth writes such files.
    parser = create_parser(forbid_dtd=True)
    handler = Handler(name, neighbours, job, parser.getLineNumber)
    parser.setContentHandler(handler)
    silent, encoding = 0, job.options.encoding or _declared(raw)
    for piece in texts.pieces(raw, encoding):  # Counting takes a hundredth of the time of parsing.
        job.spend("XML tags", piece.count("<") - piece.count("</"))
        job.spend("placemarks", piece.count("<Placemark"))
    try:
        for number, piece in enumerate(texts.pieces(raw, encoding)):
            handler.heard = False
            parser.feed(piece if number else PROLOGUE.sub("", piece, 2))
            silent = 0 if handler.heard else silent + 1
            if silent >= MAX_TAG:
                raise AreaFileError(f"The file has a tag or comment longer than the limit of {MAX_TAG} MiB.")
            yield from handler.done
            handler.done.clear()
        parser.close()
    except DefusedXmlException:
        raise AreaFileError(
            "The file has a DTD or entities. KML needs none, and they are not read."
        ) from None
    except SAXParseException as error:
        raise AreaFileError(f"Line {error.getLineNumber()} is not valid XML: {error.getMessage()}.") from None
    yield from handler.done


def _declared(raw: bytes) -> str | None:
    match = DECLARED.match(texts.head(raw))
    try:
        name = codecs.lookup(match[1]).name if match else "utf-8"
        b"    ".decode(name, "ignore")
    except (LookupError, ValueError):
        return None
    return None if name.startswith("utf") else name  # An editor that converts a file leaves this line.


class Handler(ContentHandler):
    def __init__(self, file: str, neighbours: Collection[str], job: Job, line: Callable[[], int]) -> None:
        super().__init__()
        self.file, self.neighbours, self.job, self.line = file, neighbours, job, line
        self.heard = False
        self.done: list[Feature] = []
        self.open: list[str] = []
        self.names: set[str] = set()
        self.folders: list[str] = []
        self.text: list[str] | None = None
        self.room = 0
        self.placemark: Feature | None = None
        self.key = ""  # Of the open Data or SimpleData.
        self.rings: list[Path] = []
        self.track = array("d")

    def startElement(self, name: str, attrs: Any) -> None:
        tag, self.heard = name.rpartition(":")[2], True
        self._check(name, tag, attrs)
        custom = self.open[-1:] == ["ExtendedData"] and tag not in ("Data", "SchemaData")
        self.open.append(tag)
        self.text = [] if tag in TEXTS or custom else None
        self.room = MAX_COORDINATES if tag == "coordinates" else MAX_TEXT
        if tag in CONTAINERS:
            self.folders.append("")
        elif tag == "Placemark":
            self.placemark = Feature(Parts(""), {}, attrs.get("id"))
        elif tag in ("Data", "SimpleData"):
            self.key = attrs.get("name", "")[:MAX_TEXT]

    def _check(self, name: str, tag: str, attrs: Any) -> None:
        if not self.open and tag not in ("kml", "Placemark", *CONTAINERS):
            kind = "a web page" if tag.lower() == "html" else f"XML that starts with {quoted(name)}"
            raise AreaFileError(f"The file is {kind}, not KML.")
        self.names.update((name, *attrs.keys()))
        if len(self.open) >= MAX_DEPTH or len(self.names) > MAX_NAMES:
            raise AreaFileError(f"The XML is past the limit of {MAX_DEPTH} levels or {MAX_NAMES:,} names.")

    def characters(self, content: str) -> None:
        self.heard = True
        if self.text is not None and self.room > 0:
            self.text.append(content[: self.room])
            self.room -= len(content) + 16  # Each line is a piece, which costs memory of its own.
            if self.room <= 0 and self.open[-1] == "coordinates":
                raise self._error(f"has more than the limit of {MAX_COORDINATES // 2**20} MiB of coordinates")

    def endElement(self, name: str) -> None:
        tag = self.open.pop()
        parent = self.open[-1] if self.open else ""
        text, self.text = "".join(self.text or ()).strip(), None
        if self.placemark:
            self._in_placemark(self.placemark, tag, parent, text)
        elif tag == "name" and parent in CONTAINERS and self.folders:
            self.folders[-1] = text
        elif tag == "href" and "NetworkLink" in self.open[-2:]:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(self.file), unquote(text)))
            if target not in self.neighbours:  # Those are read anyway.
                self.job.spend("files")
                self.job.skip(f"The NetworkLink to {quoted(text)}", "is not followed. Load that file itself")
        if tag in CONTAINERS:
            self.folders.pop()

    def _in_placemark(self, feature: Feature, tag: str, parent: str, text: str) -> None:
        parts: Parts = feature.geometry
        if tag == "Placemark":
            self._finish(feature)
        elif tag == "name" and parent == "Placemark":
            if text:
                feature.properties["name"] = re.sub(r"\s*[\t\n]\s*", " ", text)  # Editors wrap long lines.
        elif text and (tag == "SimpleData" or parent in ("Data", "ExtendedData")):
            self.job.spend("property values")
            feature.properties.setdefault(tag if parent == "ExtendedData" else self.key, text)
        elif tag == "coordinates" and text and parent in ("LinearRing", "LineString", "Point"):
            path = self._path(text)
            if "Polygon" in self.open:
                self.rings.insert(0 if "outerBoundaryIs" in self.open else len(self.rings), path)
            elif parent == "LinearRing":
                parts.polygons.append([path])
            else:
                (parts.points if parent == "Point" else parts.lines).append(path)
        elif tag == "Polygon" and self.rings:
            parts.polygons.append(self.rings)
            self.rings = []
        elif tag == "coord" and text:
            self.track.extend(self._path(",".join(text.split()))[0])
        elif tag == "Track" and self.track:
            parts.lines.append(np.array(self.track).reshape(-1, 2))
            self.track = array("d")

    def _finish(self, feature: Feature) -> None:
        parts, file, self.placemark = feature.geometry, PurePosixPath(self.file), None
        parts.kind = "MultiPolygon" if parts.polygons else "LineString" if parts.lines else "Point"
        feature.layer = next(filter(None, reversed(self.folders)), self.file)
        # Programs make up the attribute, as ID_00001 or layer.1, so it counts only where nothing else does.
        if feature.id and {"id", "code", "name"} & {key.lower() for key in feature.properties}:
            feature.properties["kml_id"], feature.id = feature.id, None
        if self.job.wants(feature.layer, *self.folders, self.file, file.stem):
            self.done.append(feature)

    def _path(self, text: str) -> Path:
        if len(text) < MAX_SPLIT and (plain := PLAIN.fullmatch(text)):
            with suppress(ValueError):
                path = np.array(text.replace(",", " ").split(), float).reshape(-1, 3 if plain[1] else 2)
                self.job.spend_path(len(path))
                return path[:, :2].copy()
        for pattern in (TIGHT, SPACED):
            numbers, at = array("d"), 0
            try:
                while at < len(text) and (match := pattern.match(text, at)):
                    numbers.extend((float(match[1]), float(match[2])))
                    at = match.end()
            except ValueError:
                break
            if at == len(text):
                self.job.spend_path(len(numbers) // 2)
                return np.frombuffer(numbers).reshape(-1, 2)
        raise self._error(
            f"has {quoted(text[at : at + 40])} where longitude,latitude belongs, with decimal points"
        )

    def _error(self, fault: str) -> AreaFileError:
        name = self.placemark.properties.get("name") if self.placemark else None
        label = f" ({quoted(name)})" if name else ""
        return AreaFileError(f"Line {self.line()}{label} {fault}.")
