"""The outcome of a comparison: one finding for each thing compared, and a verdict on them all."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

Status = Literal["passed", "failed", "inconclusive"]


@dataclass(frozen=True)
class Finding:
    kind: Literal["run", "check", "signal", "block"]
    name: str
    status: Status
    message: str
    figures: dict[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.message if self.kind == "run" else f"{self.kind.capitalize()} '{self.name}' {self.message}"


@dataclass(frozen=True)
class Comparison:
    findings: list[Finding]  # signals that differ come in the order in which they began to
    notes: list[str]

    def having(self, status: Status) -> list[Finding]:
        return [finding for finding in self.findings if finding.status == status]

    @property
    def status(self) -> Status:
        return "failed" if self.having("failed") else "inconclusive" if self.having("inconclusive") else "passed"

    @property
    def message(self) -> str:
        if self.status == "passed":
            kinds = [finding.kind for finding in self.findings]
            return (
                f"Signals within tolerance: {kinds.count('signal')}. Blocks within their limit: {kinds.count('block')}."
            )
        deciding = self.having(self.status)
        later_signals = [finding for finding in deciding if finding.kind == "signal"][1:]
        sentences = [f"{finding}." for finding in deciding if finding not in later_signals]
        return " ".join(sentences + [f"Other signals affected: {len(later_signals)}."] * bool(later_signals))

    def to_json(self) -> dict[str, Any]:
        findings = [vars(finding) for finding in self.findings]
        return {"format": 1, "status": self.status, "message": self.message, "findings": findings, "notes": self.notes}
