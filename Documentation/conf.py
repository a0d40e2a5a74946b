# SPDX-License-Identifier: GPL-2.0
"""Sphinx settings for the manual."""

project: str = "nvgsp"
author: str = "The nvgsp project"
html_show_copyright: bool = False
highlight_language: str = "none"
