"""What a run found, for a terminal, a reviewer and a script."""

from .page import render_page
from .sections import Section
from .summary import Scored, Summary, Verdicts
from .terminal import render_table

__all__ = ["Scored", "Section", "Summary", "Verdicts", "render_page", "render_table"]
