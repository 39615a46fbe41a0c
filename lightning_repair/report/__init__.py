"""What a run found, for a terminal, a reviewer and a script."""

from .html import render_page
from .sections import Section
from .summary import Scored, SetResults, Summary
from .terminal import render_table

__all__ = ["Scored", "Section", "SetResults", "Summary", "render_page", "render_table"]
