"""A block's reference entry in Markdown, from its declaration. `python -m` on this writes docs/blocks."""

from __future__ import annotations

import inspect
from collections.abc import Iterator

from gridstep.scenario.catalogue import SHIPPED_KINDS, shipped_block
from gridstep.shadowing import ROOT
from gridstep_core.block import Block
from gridstep_core.fields import Field, Role


def _default(field: Field) -> str:
    if field.role is Role.OUTLET:
        return "" if field.safe is None else f"safe: {str(field.safe).lower()}"
    default = "required" if field.default is None else getattr(field.default, "name", str(field.default)).lower()
    default = {"nan": "derived", "inf": "none"}.get(default, default)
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


def describe_block(block_class: type[Block], fields: list[Field] | None = None, remark: str = "") -> str:
    shown = [
        field
        for role in (Role.PARAM, Role.INLET, Role.OUTLET)
        for field in (block_class.fields.values() if fields is None else fields)
        if field.role is role
    ]
    head = ["| field | role | unit | default | range | meaning |", "| --- | --- | --- | --- | --- | --- |"]
    table = "\n".join([*head, *map(_row, shown)]) if shown else ""
    parts = (f"## {block_class.kind}", inspect.cleandoc(block_class.__doc__ or ""), remark, table)
    return "\n\n".join(filter(None, parts))


def reference_pages() -> dict[str, str]:
    """The files of docs/blocks, one for each package name."""
    pages: dict[str, str] = {}
    for kind, place in SHIPPED_KINDS.items():
        package = place.split(".")[1]
        head = f"# Block reference: {package}\n\nGenerated from the declarations by `make docs`.\n"
        pages[f"{package}.md"] = pages.get(f"{package}.md", head) + f"\n{describe_block(shipped_block(kind))}\n"
    head = "# Network elements\n\nGenerated from the declarations by `make docs`. [Microgrids](../microgrids.md) explains.\n"
    return pages | {"network.md": head + "".join(f"\n{entry}\n" for entry in _element_entries())}


def _element_entries() -> Iterator[str]:
    """An element shows only the fields that are not those of an earlier one."""
    from plant.network.model import ELEMENTS

    owners: dict[Field, str] = {}
    for element in ELEMENTS:
        own = [field for field in element.fields.values() if field not in owners]
        lead = f"`[{element.section}.NAME]`" + "".join(f", `{terminal}`" for terminal in element.terminals) + "."
        inherited = [owners[f] for f in element.fields.values() if f in owners and f.role is not Role.BUILT_IN]
        owners |= dict.fromkeys(own, element.kind)
        yield describe_block(element, own, lead + (f" It has the fields of a {inherited[0]}." if inherited else ""))


if __name__ == "__main__":
    for name, page in reference_pages().items():
        (ROOT / "docs" / "blocks" / name).write_text(page, encoding="utf-8")
