"""The version of the package."""

from importlib import metadata

try:
    VERSION = metadata.version("pyomo-benders")
except metadata.PackageNotFoundError:  # a checkout that is on the path but not installed
    VERSION = "0"
