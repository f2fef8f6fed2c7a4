"""The folder with the official OpenAPI files and the recorded data, which is not part of this project."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("VAE_SHARED_DIR") or ROOT.parent / "shared")


def shared_file(name):
    if not (SHARED / name).exists():
        reason = f"{name} is not in {SHARED}; set VAE_SHARED_DIR to the folder that holds it"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return SHARED / name


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is not installed")
    return found
