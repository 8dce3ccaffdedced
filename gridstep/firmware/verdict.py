"""The outcome of `gridstep firmware verify`, in words."""

from __future__ import annotations

from typing import Any

_LISTED_OUTPUTS = 12
_WORDS = {True: "SAME", False: "DIFFERENT", None: "COMPARED"}


def verdict_lines(outcome: dict[str, Any]) -> list[str]:
    """The outputs that differ most come first."""
    place = "on this host" if outcome["target"] == "posix" else f"on an emulated {outcome['target']}"
    blocks = outcome["blocks"]
    subject = ", ".join(blocks) if len(blocks) <= 4 else f"{len(blocks)} blocks"
    head = f"{_WORDS[outcome['same']]}  {subject}: Python against C in {outcome['precision']} precision {place}, "
    head += f"{outcome['steps']:,} steps" + ("" if outcome["same"] is None else f", tolerance {outcome['tolerance']:g}")
    ranked = sorted(outcome["outputs"].items(), key=lambda item: _severity(item[1]), reverse=True)
    listed, others = ranked[:_LISTED_OUTPUTS], ranked[_LISTED_OUTPUTS:]
    width = max(len(name) for name, _ in listed)
    lines = [head, *(f"  {name:{width}}  {_findings(output)}" for name, output in listed)]
    if others:
        how = "that differ less; --json lists all" if any(output["largest"] for _, output in others) else "identical"
        lines.append(f"  and {len(others):,} more, {how}")
    if outcome["same"] is None:
        lines.append("No tolerance was given. `gridstep firmware run` shows whether the closed loop passes its checks.")
    return lines


def _severity(output: dict[str, Any]) -> tuple[int, float]:
    return output["differing_steps"], output["largest"] / (output["peak"] or 1.0)


def _findings(output: dict[str, Any]) -> str:
    findings = [] if output["largest"] else ["identical"]
    if output["largest"] and not output["decision"]:
        share = f" ({output['largest'] / output['peak']:.1e} of its peak)" if output["peak"] else ""
        amount = f"{output['largest']:.3g} {output['unit']}".strip()
        findings.append(f"largest deviation {amount}{share} at t = {output['largest_at_s']:.9g} s")
    if output["differing_steps"]:
        findings.append(f"differs in {output['differing_steps']:,} steps, first at t = {output['first_at_s']:.9g} s")
    return "; ".join(findings)
