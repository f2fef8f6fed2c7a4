"""The console's pages as text, through Django's test client."""

import html
import re


def text_of(client, url):
    response = client.get(url)
    assert response.status_code == 200, url
    content = response.text.partition('id="content"')[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", content)).split())
