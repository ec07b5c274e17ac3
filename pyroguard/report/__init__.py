"""A report as text. Each format is one module with a `render` function, which only lays out what it is given."""

from __future__ import annotations

from importlib import import_module

from pyroguard.findings import Report
from pyroguard.report.common import OutputSetting


def render(report: Report, output_format: str, setting: OutputSetting) -> str:
    text: str = import_module(f"pyroguard.report.{output_format}").render(report, setting)
    return text
