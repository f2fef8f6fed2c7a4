"""Validates V1-AE documents against the schema of TS 24.486 clause 8.4.2.

A document in the XSD's spelling is validated as it is. One in the prose's is first respelt, by rules that
come from the schema and not from the server's tables.
"""

import os
import threading
from functools import cache

from lxml import etree

from tests.support.shared import SHARED, shared_file

SCHEMA = "spec/ts24486-v18.2.0-repaired.xsd"
NAMESPACE = "urn:3gpp:ns:vaeInfo:1.0"
OURS = "urn:vae-server:v1ae:1"
# Where the prose and the schema differ in more than case, order and wrappers.
RENAMED = {"radio-parameters-contents": "radio-parameters-content", "reception-report": "message-info"}
V2P_RESULTS = {"accept": "Sucess", "reject": "Failure"}

_validating = threading.Lock()  # Receivers answer in threads, and a validator has one error log.


@cache
def _schema():
    """The validator, and each type's children in order: by lower-case name, their spelling and type."""
    tree = etree.parse(shared_file(SCHEMA))
    types = {
        each.get("name"): {
            child.get("name").lower(): (child.get("name"), child.get("type", "").removeprefix("vaeinfo:"))
            for child in each.iter("{*}element")
        }
        for each in tree.iterfind("{*}complexType")
    }
    return etree.XMLSchema(tree), types


def respell(raw):
    """Turns a document in the prose's spelling into the XSD's. What the schema does not know stays."""
    root = etree.fromstring(raw)
    for holder in root.findall(".//{*}geographical-identifier"):
        holder.getparent().extend(list(holder))
        holder.getparent().remove(holder)
    for managed in root.findall(f".//{{{NAMESPACE}}}operator-managed"):
        etree.SubElement(managed.getparent(), f"{{{NAMESPACE}}}anyExt").append(managed)
    _respell(root, "vae-info", "vaeinfo-Type")
    return etree.tostring(root)


def _respell(element, spelling, type_name):
    element.tag = f"{{{NAMESPACE}}}{spelling}"
    if type_name == "contentType" and not len(element):
        etree.SubElement(element, f"{{{NAMESPACE}}}vaeString").text, element.text = element.text, None
    if type_name == "tOperationResultType":
        element.text = V2P_RESULTS.get(element.text, element.text)
    known, places = _schema()[1].get(type_name, {}), {}
    for child in element:
        name = etree.QName(child).localname.lower()
        name = RENAMED.get(name, name)
        if etree.QName(child).namespace == NAMESPACE and name in known:
            _respell(child, *known[name])
            places[child] = list(known).index(name)
    element[:] = sorted(element, key=lambda child: places.get(child, len(known)))


def check(raw):
    """Asserts that the document is valid. Outside CI, it passes if the schema is not at hand."""
    if not (SHARED / SCHEMA).exists() and os.environ.get("CI") != "true":
        return raw
    root = etree.fromstring(raw)
    if root.tag == f"{{{NAMESPACE}}}VAE-info":
        root = etree.fromstring(respell(raw))
    with _validating:
        validator = _schema()[0]
        assert validator.validate(root), f"{validator.error_log}\n{raw}"
    return raw
