"""A shim for tools that expect setup.py. The project is described in pyproject.toml."""

from setuptools import setup

setup()
