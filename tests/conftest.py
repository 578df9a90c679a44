from html.parser import HTMLParser

import pytest


class Parsed(HTMLParser):
    """A page's tags, and the text that a reader sees with the code hidden."""

    def __init__(self, page):
        super().__init__()
        self.tags, self.text, self.hidden_until = [], "", None
        self.feed(str(page))
        self.close()

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "style" or ("class", "code") in attributes:
            self.hidden_until = tag

    def handle_endtag(self, tag):
        if tag == self.hidden_until:
            self.hidden_until = None

    def handle_data(self, data):
        self.text += "" if self.hidden_until else data


@pytest.fixture
def parsed():
    return Parsed
