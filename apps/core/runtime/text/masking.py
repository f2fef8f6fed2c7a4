import re


def without_password(text: str) -> str:
    """Hides the user and password of every URI in the text."""
    return re.sub(r'(?<=://)[^/?#\s"]*@', "***@", text)
