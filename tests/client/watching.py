import asyncio

# A shell's background job ignores Ctrl-C, and so would a program that a test starts from one.
HEED_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"


async def until(probe):
    while not (value := probe()):  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    return value


async def take(receiver, number=1):
    """The next ones, each acknowledged."""
    taken = []
    for _ in range(number):
        taken.append(await anext(receiver))
        receiver.acknowledge(taken[-1])
    return taken


async def texts(receiver, number=1):
    return [each.text for each in await take(receiver, number)]


class Trace(list):
    def __call__(self, way, frame):
        self.append((way, frame))

    def of(self, way, kind):
        return [frame for each, frame in self if (each, frame["type"]) == (way, kind)]
