"""The results of a run, as an HTML page, a table for the terminal, and plots."""

from .html import render_page
from .summary import Scored, Section, SetResults, Summary, render_table

__all__ = ["Scored", "Section", "SetResults", "Summary", "render_page", "render_table"]
