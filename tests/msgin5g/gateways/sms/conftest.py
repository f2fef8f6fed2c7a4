from tests.support.sms_gateway import gateway  # noqa: F401
