"""The outcome of `reproduce`: as text, as one HTML page with its pictures, and as tables."""

import base64
from dataclasses import dataclass, field
from html import escape
from pathlib import Path

from layerfem.environment import version_line
from layerfem.marked import joined, marked
from layerfem.output.escaping import for_html
from layerfem.output.files import write_text
from layerfem.papers.comparison import failures, table_of_data, table_to_read
from layerfem.papers.recipe import Section

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem }
h2 { margin-top: 3rem; border-bottom: 1px solid #ccc }
p { max-width: 48rem }
/* A table that is wider than the screen scrolls, with a shadow on the side that has more. */
.scrolls { margin: 1rem 0; background:
  linear-gradient(to left, #fff 50%, #fff0) right / 3rem 100% no-repeat local,
  linear-gradient(to left, #0005, #0000) right / 1rem 100% no-repeat scroll }
table { border-spacing: 0; font-size: .9em; font-variant-numeric: tabular-nums;
        border-top: 2px solid; border-bottom: 2px solid }
th { border-bottom: 1px solid; vertical-align: bottom }
th, td { padding: .1rem .45rem; text-align: left }
td.number { white-space: nowrap }
tr > :first-child { position: sticky; left: 0; background: #fff }
tr + tr:has(> td:first-child:not(:empty)) td { border-top: 1px solid #e4e4e4 }
.number { text-align: right }
.note, footer { color: #555; font-size: .9em }
.failure { color: #b00020 }
img { max-width: 100% }
"""


@dataclass(frozen=True)
class Chapter:
    """One paper's sections."""

    name: str
    title: str
    source: str
    sections: list[Section]

    @property
    def failures(self) -> list[str]:
        """A sentence for each check that fails."""
        return [f"{self.title}, {text}" for each in self.sections for text in failures(each)]

    @property
    def summary(self) -> str:
        """How many figures agree."""
        figures = [check for section in self.sections for check in section.checks]
        failed = sum(figure.fails for figure in figures)
        apart = sum(bool(figure.reason) and not figure.fails for figure in figures)
        count = len(figures) - apart
        more = f" Not reproduced, and not counted: {apart}." if apart else ""
        return f"{self.title}: of {count} checks, {count - failed} agree and {failed} fail.{more}"


@dataclass(frozen=True)
class Reproduction:
    """What `reproduce` found.

    Attributes:
        chapters: One for each paper.
        files: What was written, the HTML report first.
    """

    chapters: list[Chapter]
    files: list[Path] = field(default_factory=list)

    @property
    def failures(self) -> list[str]:
        """A sentence for each check that fails."""
        return [text for chapter in self.chapters for text in chapter.failures]

    @property
    def passed(self) -> bool:
        """Whether there is none."""
        return not self.failures

    def text(self) -> str:
        """All tables for a terminal, then a summary of each paper."""
        blocks = []
        for chapter in self.chapters:
            blocks.append(f"{chapter.title}\n{'=' * len(chapter.title)}\n{chapter.source}\n")
            blocks += [table_to_read(each).text() for each in chapter.sections if each.rows]
        return "\n".join([*blocks, "".join(f"{each.summary}\n" for each in self.chapters)])

    def html(self) -> str:
        """A page that needs no other file."""
        title = escape(f"Reproduced with layerfem: {', '.join(c.title for c in self.chapters)}")
        lines = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            *(f"<p>{escape(chapter.summary)}</p>" for chapter in self.chapters),
            *(f'<p class="failure">{escape(text)}</p>' for text in self.failures),
        ]
        for chapter in self.chapters:
            lines.append(f"<h2>{escape(chapter.title)}</h2>\n<p>{escape(chapter.source)}</p>")
            lines += map(_section_html, chapter.sections)
        return "\n".join([*lines, f"<footer>{escape(version_line())}</footer>\n</body>\n</html>\n"])

    def write(self, folder: Path) -> list[Path]:
        """Write report.html, and each table as CSV and LaTeX."""
        texts = {folder / "report.html": self.html()}
        for chapter in self.chapters:
            for section in filter(lambda each: each.rows, chapter.sections):
                stem = f"{chapter.name}-{section.name}"
                texts[folder / f"{stem}.csv"] = table_of_data(section).csv()
                table = table_to_read(section, on_paper=True)
                table.title = joined(chapter.title, ", ", table.title)
                texts[folder / f"{stem}.tex"] = table.latex()
        for path, text in texts.items():
            write_text(path, text)
        return list(texts)


def _section_html(section: Section) -> str:
    parts = [f"<section>\n<h3>{for_html(marked(section.title))}</h3>"]
    if section.picture is not None:
        from layerfem.output.style import styled, svg_text

        with styled():
            drawing = svg_text(section.picture())
        # As an image, so that the identifiers inside several drawings cannot clash.
        source = f"data:image/svg+xml;base64,{base64.b64encode(drawing.encode()).decode()}"
        parts.append(f'<img alt="{escape(marked(section.title))}" src="{source}">')
    if section.rows:
        table = table_to_read(section)
        table.title = ""
        parts.append(table.html())
    else:
        parts += [f'<p class="note">{for_html(marked(note))}</p>' for note in section.notes]
    return "\n".join([*parts, "</section>"])
