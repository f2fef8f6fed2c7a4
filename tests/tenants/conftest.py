from tests.msgin5g.conftest import away, billing, new_application  # noqa: F401
from tests.vae.app_requirement.conftest import outcomes, require  # noqa: F401
from tests.vae.file_distribution.conftest import distribute, files, here, origin, shows  # noqa: F401
