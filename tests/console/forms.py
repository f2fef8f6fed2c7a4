"""Sends the console's forms as a browser would, with all that the page has put into them."""

from html.parser import HTMLParser


class Form(HTMLParser):
    """The values of the form that a response shows."""

    def __init__(self, client, response):
        super().__init__()
        self.client, self.response, self.values = client, response, {}
        self.url = response.wsgi_request.get_full_path()
        self.inside = self.textarea = self.select = None
        self.feed(response.text.partition('id="content"')[2])

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "form":
            self.inside = given.get("method") == "post"
            self.url = (self.inside and given.get("action")) or self.url
        elif not self.inside:
            return
        elif tag == "input" and "name" in given and (given["type"] != "checkbox" or "checked" in given):
            default = "on" if given["type"] == "checkbox" else ""
            self.values.setdefault(given["name"], []).append(given.get("value") or default)
        elif tag == "textarea":
            self.textarea = given["name"]
        elif tag == "select":
            self.select = given.get("name")
        elif tag == "option" and "selected" in given:
            self.values.setdefault(self.select, []).append(given["value"])

    def handle_data(self, data):
        if self.textarea:
            self.values[self.textarea] = [data.removeprefix("\n")]

    def handle_endtag(self, tag):
        self.textarea = None
        self.inside = self.inside and tag != "form"

    def send(self, **typed):
        """Returns the form of the page that follows. An empty list unticks a box."""
        return Form(self.client, self.client.post(self.url, self.values | typed, follow=True))

    @property
    def text(self):
        return self.response.text.replace("&quot;", '"')


def open_form(client, url):
    return Form(client, client.get(url))


def ask(client, url, action, *pks, **more):
    """Returns an action's confirmation."""
    return Form(
        client, client.post(url, {"action": action, "index": 0, "_selected_action": pks, **more}, follow=True)
    )
