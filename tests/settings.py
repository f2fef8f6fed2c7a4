"""Settings for tests in this process. With DATABASE_URL and REDIS_URL set, all tests use those services."""

import atexit
import gc
import os
import shutil
import tempfile

gc.set_threshold(20_000, 20, 20)  # As `vae` does.
for name in [name for name in os.environ if name.startswith("VAE_") and name != "VAE_SHARED_DIR"]:
    del os.environ[name]
for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[name]
os.environ["VAE_DATA_DIR"] = tempfile.mkdtemp(prefix="vae-test-")
os.environ["VAE_EGRESS_ALLOW"] = "loopback"
os.environ["OPENPYXL_LXML"] = "False"  # Only the tests install lxml. Workbooks are read as without it.
atexit.register(shutil.rmtree, os.environ["VAE_DATA_DIR"], ignore_errors=True)

from vaeproject.settings import *  # noqa: E402, F403

REDIS_PREFIX = f"vae:test-{os.getpid()}:"
CELERY_BROKER_TRANSPORT = "memory"  # No worker runs beside these tests.
CELERY_BROKER_URL = "memory://"
# A file, not memory, so that threads share it as they do in the server.
DATABASES["default"]["TEST"] = {  # noqa: F405
    "NAME": f"vae_test_{os.getpid()}" if DATABASE_URL else VAE_DATA_DIR / "test.sqlite3"  # noqa: F405
}
