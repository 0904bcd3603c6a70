"""The package version, in a module that the build can read without importing anything."""

VERSION = "0.3.0"
