"""What a result says about a link."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hil.link_end import LinkEnd


def summarise_link(link: LinkEnd, durations_us: list[dict[str, float] | None]) -> dict[str, Any]:
    """The object that docs/links.md describes. `durations_us` are its round trips, ages and device times."""
    round_trip_us, age_us, device_us = durations_us
    is_paced, stand_in, requests = bool(link.loop().paced), link.stand_in, int(link.tick) + 1
    is_emulated = bool(stand_in and stand_in.is_emulated)
    figures = link.line_figures()
    notes = figures.pop("notes")
    clamped = link.sending.clamped() | link.receiving.clamped()
    for counts, what in ((clamped, "clamped to their range"), (figures["saturated"], "saturated on the wire")):
        if counts:
            listed = ", ".join(f"{name} ({count:,} times)" for name, count in list(counts.items())[:8])
            notes.append(f"values were {what}: {listed}{', ...' if len(counts) > 8 else ''}.")
    budget_s, overruns = link.rules.budget_s if device_us else None, int(link.overrun_count)
    if budget_s is None and (budgeted := [task.name for task in link.part.tasks if task.budget_s]):
        longest = f"; its longest step took {device_us['max']:,.1f} µs" if device_us and not is_emulated else ""
        notes.append(f"the host does not judge the budget of {', '.join(budgeted[:8])} on the device{longest}.")
    if link.why_gone and not link.fault:  # the loop did not get to say so
        notes.append(link.why_gone)
    if link.safe_confirmed is False:
        notes.append("the device did not confirm its safe values. Check that the equipment is safe.")

    message = f"{requests:,} exchanges with {link.label} in {'real time' if is_paced else 'lockstep'}"
    if is_paced:
        message += f", {link.misses:,} missed ({link.rules.max_misses:,} allowed)"
    for count, what in ((figures["retries"], "sent again"), (figures["rejected"], "frames rejected")):
        message += f", {count:,} {what}" if count else ""
    if budget_s is not None:
        message += f", {overruns:,} over the budget of {1e6 * budget_s:g} µs ({link.rules.max_overruns:,} allowed)"
    if is_emulated:
        message += "; it is emulated, so no time here is the chip's"
    elif round_trip_us:
        message += "; round trip p50 {p50:,.0f}, p99 {p99:,.0f}, max {max:,.0f} µs".format(**round_trip_us)
    is_in_time = link.misses <= link.rules.max_misses and overruns <= link.rules.max_overruns
    return {
        "passed": bool(is_in_time and not (link.fault or link.why_gone or link.is_refused)),
        "message": message,
        "notes": notes,
        "blocks": [task.name for task in link.part.tasks],
        "device": stand_in.name if stand_in else None,
        "emulated": is_emulated,
        "requests": requests,
        "answers": int(link.answer_count),
        "misses": int(link.misses),
        "max_misses": link.rules.max_misses,
        "overruns": None if budget_s is None else overruns,
        "clamped": clamped,
        "safe_confirmed": link.safe_confirmed,
        "injected": dict(link.injector.counts) if link.injector else None,
        "round_trip_us": round_trip_us,
        "age_us": age_us,
        "device_us": None if is_emulated else device_us,  # an emulator's time is not the chip's
        **figures,
    }
