"""From lines to tables: which are data and which are titles. No value is dropped or shifted."""

import re
from dataclasses import dataclass, field

from bupdate.tables.lines import DATE, FAILED, Doubtful, Line, Unreadable, is_number

_SUMMARY = re.compile(
    r"\W*(min(imum)?|max(imum)?|mean|average|median|total|sum|rms|std|absolute|elapsed|cpu)\b", re.I
)
_WITH_COMMA = re.compile(r"\d*,\d\S*")  # digits, which pass for words if the comma is misread
_SENTENCE = 3  # words, from which a line that holds a number reads as a title


@dataclass
class Block:
    heading: list[Line] = field(default_factory=list)
    """All that lies between it and the rows before, with comments and blank lines."""
    rows: list[Line] = field(default_factory=list)

    @property
    def texts(self) -> list[Line]:
        return [line for line in self.heading if line.fields]

    @property
    def title(self) -> str:
        return " ".join(" ".join(line.raw for line in self.heading).split())

    @property
    def width(self) -> int:
        return len(self.rows[0].fields)


def blocks_of(lines: list[Line]) -> list[Block]:
    """Of a file that has rows of numbers alone. The last block is its footer, and has no rows."""
    blocks = [Block()]
    for line in lines:
        if line.is_row:
            block = blocks[-1]
            if len(blocks) > 1 and not block.rows and not _sets_apart(block, blocks[-2]):
                _check_between(blocks.pop().heading)
            blocks[-1].rows.append(line)
        elif blocks[-1].rows:
            blocks.append(Block([line]))
        else:
            blocks[-1].heading.append(line)
    return [*blocks, Block()] if blocks[-1].rows else blocks


def check(blocks: list[Block], chosen: list[int]) -> None:
    """Refuse what may be a damaged row, in the chosen blocks or at their edges."""
    for i in chosen:
        _check_rows(blocks[i])
    for i in sorted({*chosen, *(i + 1 for i in chosen)}):
        above, block = blocks[i - 1] if i else None, blocks[i]
        _check_rules(block, above)
        summary = False
        for line in block.texts:
            summary |= above is not None and bool(_SUMMARY.match(line.text))
            if FAILED.fullmatch(_WITH_COMMA.sub("", " ".join(line.words))):
                raise not_a_number(line)
            if not summary:
                _check_text(line, block, above)
        if above and block.rows and block.texts and not _is_a_heading(block, blocks):
            raise not_a_number(block.texts[0])


def not_a_number(line: Line, kind: type[Unreadable] = Unreadable) -> Unreadable:
    odd = next(iter(line.words), line.raw.strip())
    return kind(
        line.number,
        f"{odd!r:.40} is not a number, in {line}. If the line is not data, start it with #; or "
        "give output= a function that reads the file.",
    )


def _sets_apart(block: Block, above: Block) -> bool:
    """Words do. Comments alone do if the table above has some too, and they may be a title."""
    commented = all(any(re.search(r"[^\W\d]", x.raw) for x in b.heading) for b in (block, above))
    return bool(block.texts) or commented


def _check_between(lines: list[Line]) -> None:
    for line in lines:
        if line.is_rule:
            raise _overflow(line)


def _check_rules(block: Block, above: Block | None) -> None:
    """A line of stars next to one column of numbers is an overflow, unless it frames a title."""
    rules = [line for line in block.heading if line.is_rule]
    for line in rules if len(rules) == 1 else ():
        under = block.rows and block.width == 1 and line.number + 1 == block.rows[0].number
        over = above and above.width == 1 and line.number - 1 == above.rows[-1].number
        if under or (over and not block.texts):
            raise _overflow(line)


def _overflow(line: Line) -> Unreadable:
    return Unreadable(line.number, f"{line} may be an overflowed value.")


def _check_text(line: Line, block: Block, above: Block | None) -> None:
    fields = [field for field in line.fields if not DATE.fullmatch(field)]
    worded = [field for field in fields if re.match(r"\W*[^\W\d]", field)]
    reals = [field for field in fields if re.match(r"[+-]?\d*[.\u2024]\d", field)]
    if not worded and any(re.search(r"\d", field) for field in fields):
        raise not_a_number(line)
    opening = is_number(line.fields[0])
    for table in (table for table in (above, block) if table and table.rows):
        wide = (
            len(line.fields) == table.width
            or len(line.fields) - 1 == len(line.numbers) == table.width
        )
        counted = opening and wide and (table is above or _counts_on(line, table.rows))
        assigned = block.rows and "=" in line.text
        if counted or (reals and wide and len(worded) < _SENTENCE and not assigned):
            raise not_a_number(line)
    if reals and reals[0] == fields[0]:
        raise not_a_number(line)
    if reals and not block.rows:
        raise not_a_number(line, Doubtful if "=" in line.text else Unreadable)


def _counts_on(line: Line, rows: list[Line]) -> bool:
    """Whether the line begins as a row before these would."""
    start, *rest = (row.values(row.fields[:1])[0] for row in (line, *rows[:2]))
    return rest[0] - start == (rest[1] - rest[0] if len(rest) > 1 else 1)


def _is_a_heading(block: Block, blocks: list[Block]) -> bool:
    """Words between rows are a lost value, unless the file is plainly made of titled blocks."""

    def form(block: Block) -> str:
        return re.sub(r"[-+\d.\s]", "", "".join(line.text for line in block.texts[-1:]))

    tables = blocks[:-1]
    if not any(re.search(r"[^\W\d]", line.raw) for line in blocks[0].heading):
        return len(block.texts[0].fields) >= _SENTENCE or not re.search(r"[^\W\d]", block.title)
    return (
        any(not line.raw.strip() for line in block.heading)
        or len(block.texts) > 1
        or len(block.texts[0].fields) > 1
        or block.title.endswith(":")
        or not re.search(r"[^\W\d]", block.title)
        or form(block) == form(blocks[0])
        or len({len(table.rows) for table in tables}) == 1
    )


def _check_rows(block: Block) -> None:
    first, headings = block.rows[0], block.texts[-1].text if block.texts else ""
    tabs = {row.text.count("\t") for row in block.rows}
    for row in block.rows:
        if re.search(r'[,;][\s"]*[,;]', row.text.strip(',; \t"')):
            raise Unreadable(row.number, f"{row} has an empty field.")
        for mark in ",;\t":
            cells, names = _cells(row.text, mark), _cells(headings, mark)
            if len(names) == len(cells) > 1 and any(n and not c for n, c in zip(names, cells)):
                raise Unreadable(row.number, f"{row} has an empty field under a heading.")
        marks = ",;\t" if len(tabs) == 1 else ",;"  # tabs that only align differ in number
        if len(row.fields) != block.width or any(_gaps(row, m) != _gaps(first, m) for m in marks):
            hint = ", or hold a decimal comma" if re.search(r"\d,\d", row.text) else ""
            raise Unreadable(
                row.number,
                f"its {len(row.fields)} numbers do not line up with the {block.width} of line "
                f"{first.number}. The file may have been cut short{hint}.",
            )


def _cells(text: str, mark: str) -> list[str]:
    return [cell.strip(' "[]') for cell in text.split(mark)]


def _gaps(row: Line, mark: str) -> list[int]:
    """The places of the empty cells before the last value."""
    return [i for i, cell in enumerate(_cells(row.text.rstrip(",; \t"), mark)) if not cell]
