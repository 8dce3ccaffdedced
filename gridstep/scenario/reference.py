"""A block's reference entry in Markdown, from its declaration. `python -m` on this writes docs/blocks."""

from __future__ import annotations

import inspect

from gridstep.scenario.catalogue import SHIPPED_KINDS, shipped_block
from gridstep.shadowing import ROOT
from gridstep_core.block import Block
from gridstep_core.fields import Field, Role


def _default(field: Field) -> str:
    if field.role is Role.OUTLET:
        return "" if field.safe is None else f"safe: {str(field.safe).lower()}"
    default = "required" if field.default is None else str(field.default).lower()
    return f"as connected, else {default}" if field.shared else default


def _row(field: Field) -> str:
    shape = f"[{', '.join('any' if size is None else str(size) for size in field.shape)}]" if field.shape else ""
    cells = (
        f"`{field.name}{shape}`",
        field.role.value,
        field.unit,
        _default(field),
        field.valid_range,
        field.description,
    )
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def describe_block(block_class: type[Block]) -> str:
    shown = [
        field
        for role in (Role.PARAM, Role.INLET, Role.OUTLET)
        for field in block_class.fields.values()
        if field.role is role
    ]
    head = ["| field | role | unit | default | range | meaning |", "| --- | --- | --- | --- | --- | --- |"]
    return "\n".join(
        [f"## {block_class.kind}", "", inspect.cleandoc(block_class.__doc__ or ""), "", *head, *map(_row, shown)]
    )


def reference_pages() -> dict[str, str]:
    """The files of docs/blocks, one for each package name."""
    pages: dict[str, str] = {}
    for kind, place in SHIPPED_KINDS.items():
        package = place.split(".")[1]
        head = f"# Block reference: {package}\n\nGenerated from the declarations by `make docs`.\n"
        pages[f"{package}.md"] = pages.get(f"{package}.md", head) + f"\n{describe_block(shipped_block(kind))}\n"
    return pages


if __name__ == "__main__":
    for name, page in reference_pages().items():
        (ROOT / "docs" / "blocks" / name).write_text(page, encoding="utf-8")
