"""An outcome in words."""

from brakebci.evaluation.scoring import Outcome


def outcome_rows(outcome: Outcome) -> list[tuple[str, str]]:
    """Return a name and a text for each figure that could be measured."""
    rows = []
    if share := outcome.caught_share:
        rows.append(
            (
                "caught before the pedal",
                f"{share.value:.0%} [{share.low:.0%}, {share.high:.0%}], {outcome.caught} of {outcome.events}",
            )
        )
        rows.append(("caught within 1.5 s", f"{outcome.caught_within_1500ms / outcome.events:.0%}"))
    if (lead := outcome.lead_median_s) and (quartiles := outcome.lead_quartiles_s):
        median = f"{lead.value * 1000:.0f} ms [{lead.low * 1000:.0f}, {lead.high * 1000:.0f}]"
        rows.append(("median lead", f"{median}, quartiles {quartiles[0] * 1000:.0f} and {quartiles[2] * 1000:.0f} ms"))
    if rate := outcome.false_alarms_per_hour:
        counted = f"{outcome.false_alarms} in {outcome.quiet_hours * 60:.1f} min of normal driving"
        rows.append(("false alarms an hour", f"{rate.value:.1f} [{rate.low:.1f}, {rate.high:.1f}], {counted}"))
    return [*rows, ("armed", f"{outcome.armed_share:.1%} of the time")]


def describe_outcome(outcome: Outcome) -> list[str]:
    return [f"  {name:25} {text}" for name, text in outcome_rows(outcome)]
