"""From rows to tables, under their titles and headings. No value is dropped or shifted."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise

from bupdate.tables import totals
from bupdate.tables.cells import (
    DATE,
    Row,
    Unreadable,
    is_failed,
    is_number,
    is_spoilt,
    not_a_number,
)
from bupdate.tables.columns import owner
from bupdate.tables.dialects import divided
from bupdate.tables.records import records_in

_SENTENCE = 3  # words, from which a line that holds a number reads as a title


@dataclass
class Block:
    heading: list[Row] = field(default_factory=list)
    """All that lies between it and the rows before, with comments and blank lines."""
    rows: list[Row] = field(default_factory=list)

    @property
    def texts(self) -> list[Row]:
        return [row for row in self.heading if row.cells]

    @property
    def title(self) -> str:
        return " ".join(" ".join(row.raw for row in self.heading).split())

    @property
    def width(self) -> int:
        return max(row.width for row in self.rows)

    @property
    def is_labelled(self) -> bool:
        return all(row.kinds[0] == "w" for row in self.rows)

    @property
    def is_headed(self) -> bool:
        """The line above has a cell for each column."""
        mark, texts = self.rows[-1].separator, self.texts[-1:]
        cells = (divided(row.raw, mark) if mark else row.cells for row in texts)
        counts = (sum(cell != "" for cell in own) for own in cells)
        return any(
            max(self.width - 1, min(self.width, 2)) <= n <= len(self.rows[0].cells) for n in counts
        )

    def names(self, wanted: Collection[str]) -> list[str]:
        """The columns' headings, from the nearest line that names the most of those `wanted`."""

        def count(names: list[str]) -> int:
            return sum(name in wanted or owner(name, wanted)[0] in wanted for name in names)

        return max(self._namings(), key=count, default=[])

    def _namings(self) -> Iterator[list[str]]:
        row = self.rows[0]
        places = [i for i, kind in enumerate(row.kinds) if kind != "w"]
        for line in (line for line in reversed(self.heading) if line.raw.strip()):
            text = re.sub(r"^ *[#%!*$]+ *(?=[^,;\s])", "", line.raw)
            if row.separator and (row.separator in text or self.width == 1):
                yield [re.sub(r"^'(?=[-=+@])", "", name) for name in divided(text, row.separator)]
                continue
            listed = re.search(r"\(([^()]+,[^()]+)\)", text)  # such as (vx,vy,vz)
            for mark in (",",) if listed else ("[;\t,]", r"\s{2,}", r"\s+(?![\[(])", r"\s+"):
                names = [
                    n.strip(' "') for n in re.split(mark, listed[1] if listed else text.strip())
                ]
                if len(names) == len(row.cells):
                    yield names
                elif (
                    listed or len(names) == len(places) or len(places) < len(row.cells) < len(names)
                ):
                    last = dict(zip(places[::-1], names[::-1]))
                    yield [last.get(i, "") for i in range(len(row.cells))]


def blocks_in(rows: list[Row], wanted: Collection[str], is_total: totals.Rule) -> list[Block]:
    """Each sheet's last block is its footer, and has no rows."""
    found = []
    for _, group in groupby(rows, lambda row: row.sheet):
        blocks, records = [Block()], records_in(own := list(group), wanted)
        for i, row in enumerate(own):
            if i not in records:
                blocks += [Block()] if blocks[-1].rows else []
                blocks[-1].heading.append(row)
                continue
            if len(blocks) > 1 and not blocks[-1].rows and not _sets_apart(*blocks[-2:]):
                for rule in _rules(blocks.pop()):
                    raise Unreadable(rule, f"{rule} may be an overflowed value.")
            blocks[-1].rows += records[i]
        blocks += [Block()] if blocks[-1].rows else []
        for block, below in pairwise(blocks):
            _trim(block, below, is_total)
        while len(blocks) > 2 and _is_preamble(*blocks[:2]):
            first = blocks.pop(0)
            blocks[0].heading[:0] = [*first.heading, *first.rows]
        found += blocks
    return found


def check_edges(above: Block | None, block: Block, lenient: bool) -> None:
    """Refuse what may be a damaged row, between two tables or at a file's end.

    If `lenient`, a sentence may hold numbers.
    """
    above = above if above and above.rows else None
    for rule in _rules(block) if len(_rules(block)) == 1 else ():  # two would frame a title
        under = block.rows and block.width == 1 and rule is block.heading[-1]
        if under or (above and above.width == 1 and rule is block.heading[0] and not block.texts):
            raise Unreadable(rule, f"{rule} may be an overflowed value.")
    titles = False
    for row in block.texts if above else block.texts[::-1]:
        if titles and not (row.kinds == "wn" or (row.separator and "n" in row.kinds)):
            continue
        if is_failed(" ".join(str(c) for c, kind in zip(row.cells, row.kinds) if kind != "n")):
            raise not_a_number(row)
        if above and totals.FOOTER.match(row.raw) and not (above.is_labelled and block.rows):
            break
        if _may_be_data(row, above, block, lenient):
            raise not_a_number(row)
        titles |= not above and not any(map(is_spoilt, row.cells))  # all that is above a heading
    if above and block.rows and block.texts and not _is_a_heading(above, block):
        raise not_a_number(block.texts[0])


def _sets_apart(above: Block, block: Block) -> bool:
    """Words do. Comments alone do if the table above has some too, and they may be a title."""
    commented = all(re.search(r"[^\W\d]", own.title) for own in (above, block))
    return bool(block.texts) or commented


def _rules(block: Block) -> list[Row]:
    return [row for row in block.heading if re.fullmatch(r"\*{26,}", row.raw.strip())]


def _trim(block: Block, below: Block, is_total: totals.Rule) -> None:
    """Titles, headings and totals may hold numbers too."""
    rows = block.rows
    while len(rows) > 1 and is_total(rows[-1], rows[:-1]):
        below.heading.insert(0, rows.pop())
    while len(rows) > 1 and "w" in rows[0].kinds[:2] and not block.is_headed:
        top, last = rows[0], rows[-1]
        whole = not any(re.fullmatch(r"[-+]?\d*[.,]\d+.*", str(cell)) for cell in top.cells)
        unlike = any(pair == ("w", "n") for pair in zip(top.kinds, last.kinds))
        if not (unlike and (whole or top.width != last.width)):
            break
        block.heading.append(rows.pop(0))


def _is_preamble(first: Block, second: Block) -> bool:
    """Settings such as `Load,12.5`, above a table with headings."""
    return first.is_labelled and second.is_headed and not (first.is_headed and second.is_labelled)


def _may_be_data(row: Row, above: Block | None, block: Block, lenient: bool) -> bool:
    words = [w for c in row.cells for w in str(c).split() if not DATE.fullmatch(w)]
    worded = [word for word in words if re.search(r"^\W*[^\W\d]|/[^\W\d]", word)]
    reals = [word for word in words if re.match(r"[+-]?\d*[.,]\d", word)]
    if lenient and len(worded) >= _SENTENCE:
        return False
    if (reals and (reals[0] == words[0] or not block.rows)) or (
        not worded and any(map(is_spoilt, words))
    ):
        return True
    for table in (table for table in (above, block) if table and table.rows):
        numbers = row.kinds.count("n")
        wide = len(row.cells) == table.width or len(row.cells) - 1 == numbers == table.width
        counted = row.kinds[0] == "n" and (table is above or _counts_on(row, table.rows))
        short = reals and len(worded) < _SENTENCE and "=" not in row.cells
        spoilt = len(worded) < 2 and any(is_spoilt(w) and not is_number(w) for w in words)
        if (wide and (counted or short or spoilt)) or _is_labelled_alike(row, table, block, reals):
            return True
    return False


def _is_labelled_alike(row: Row, table: Block, block: Block, reals: list[str]) -> bool:
    """Beside labelled values, a row with a label needs no number to be one of them."""
    first = table.rows[0]
    beside = row is (block.heading[-1] if table is block else block.heading[0])
    if not (beside and table.is_labelled and first.separator != "="):
        return False
    if not first.separator:
        return bool(reals) and len(row.cells) <= first.width + 1
    cells = row.cells if row.separator else divided(row.raw, first.separator)
    under = [cell for cell, kind in zip(cells, first.kinds) if kind == "n" and cell != ""]
    last = table is not block and not block.rows
    return len(cells) == len(first.cells) and bool(under) and (last or any(map(is_spoilt, under)))


def _counts_on(row: Row, rows: list[Row]) -> bool:
    """Whether it begins as a row before these would."""
    start, *rest = (own.values[0] or 0 for own in (row, *rows[:2]))
    return rest[0] - start == (rest[1] - rest[0] if len(rest) > 1 else 1)


def _is_a_heading(above: Block, block: Block) -> bool:
    """Words between rows are a lost value, unless the file is plainly made of titled blocks."""
    forms = [re.sub(r"[-+\d.\s]", "", own.title) for own in (above, block)]
    if not forms[0]:
        return len(block.texts[0].cells) >= _SENTENCE or not forms[1]
    several = len(block.heading) > 1 or len(block.texts[0].cells) > 1
    return several or forms[1] in forms[0] or len(above.rows) == len(block.rows)
