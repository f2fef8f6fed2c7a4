"""A vehicle that speaks V1-AE, in the spelling of the prose or of the XSD (TS 24.486).

All that it receives, and all that it sends and the server accepts, is validated against the schema.
"""

import base64
import re
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from tests.support.parties import unique
from tests.support.v1ae_schema import NAMESPACE, OURS, check, respell

MEDIA_TYPE = "application/vnd.3gpp.vae-info+xml"
# The requests whose answer has no body.
NOTICES = (
    "vru-zone-configuration-info-notification",
    "layer2-group-id-mapping",
    "dynamic-group-info-update-indication",
    "file-info",
)


def tag(name, *content):
    return f"<{name}>{''.join(content)}</{name}>"


def leaves(raw):
    """The texts of a document by element name, in lower case and without the XSD's wrappers."""
    root = ElementTree.fromstring(check(raw))
    assert root.tag.lower() == f"{{{NAMESPACE}}}vae-info".lower()
    found = {"": root[0].tag.rpartition("}")[2].lower()}
    for element in root.iter():
        wrapped = len(element) and element[0].tag.endswith(("vaeString", "vaeURI"))
        name = element.tag.rpartition("}")[2].lower()
        if (wrapped or not len(element)) and name not in ("vaestring", "vaeuri"):
            found[name] = " ".join(filter(None, [found.get(name), "".join(element.itertext())]))
    return found


class XmlVehicle:
    def __init__(self, client, receiver, ue_id=None, xsd=False):
        self.http, self.receiver, self.xsd = client.http, receiver, xsd
        self.ue_id = ue_id or unique("car")
        self.me = tag("V2X-UE-id", escape(self.ue_id))
        self.taken = 0
        receiver.answer = lambda request: self.report("success")

    def document(self, content):
        content = re.sub("<(accepts|position-info)>", rf'<\1 xmlns="{OURS}">', content)
        document = f'<VAE-info xmlns="{NAMESPACE}">{content}</VAE-info>'.encode()
        return respell(document) if self.xsd else document

    def reply(self, name, element, word):
        return 200, {"Content-Type": MEDIA_TYPE}, check(self.document(tag(name, tag(element, word))))

    def report(self, result):
        return self.reply("reception-report", "result", result)

    def agree(self, word=None, element="result"):
        """Its answer to every procedure from now on. By default, the standard's word for yes."""

        def answer(request):
            name = leaves(request.raw)[""]
            if name == "message-info":
                return self.report("success")
            if name in NOTICES:
                return 200
            if name == "v2p-schedule-config-req":
                return self.reply("V2P-schedule-config-rsp", element, word or "accept")
            if name.startswith("session-") and not word:
                return self.reply(name, "acknowledgement", "yes")
            return self.reply(name, element, word or "success")

        self.receiver.answer = answer
        return self

    def post(self, content, uri="/v1ae", valid=True):
        """Posts a document. `valid=False` is for one that the server accepts and the schema does not."""
        document = self.document(content)
        response = self.http.post(uri, content=document, headers={"Content-Type": MEDIA_TYPE})
        if response.status_code == 200:
            check(response.content)
            if valid:
                check(document)
        return response

    def ask(self, element, *children):
        response = self.post(tag(element, *children))
        assert (response.status_code, response.headers["content-type"]) == (200, MEDIA_TYPE), response.text
        answer = leaves(response.content)
        assert answer.pop("") == element
        return answer

    def do(self, element, *children):
        answer = self.ask(element, *children)
        assert answer["result"] == "success", answer
        return answer

    def register(self, *services, accepts=()):
        ids = [
            *(tag("V2X-service-id", each) for each in services),
            *(tag("accepts", each) for each in accepts),
        ]
        self.registered = self.do("registration-info", self.me, tag("reception-uri", self.receiver.uri), *ids)
        return self

    def move(self, lat, lon):
        self.do("position-info", self.me, tag("latitude", str(lat)), tag("longitude", str(lon)))
        return self

    def track(self, geo_id, operation="subscribe"):
        return self.do("location-tracking-info", self.me, tag("geo-id", geo_id), tag("operation", operation))

    def receive(self):
        self.taken += 1
        self.last = self.receiver.wait_for_requests(self.taken)[self.taken - 1]
        assert self.last.headers["Content-Type"] == MEDIA_TYPE
        return leaves(self.last.raw)

    def texts(self, number=1):
        return [base64.b64decode(self.receive()["payload"]).decode() for _ in range(number)]
