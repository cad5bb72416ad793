"""Keys that the user has set, and on which a command does not act. Each gets a warning."""

from collections import defaultdict
from collections.abc import Mapping

from dgpe.config.files import ConfigTree, explicit_settings
from dgpe.config.schema import Config

# Why a section, or a dotted key, has no effect: a clause that follows "since".
Reasons = Mapping[str, str]
_MOST_LISTED = 3  # keys of one section, beyond which that is named in their place


def _reason(section: str, key: str, reasons: Reasons) -> str | None:
    return reasons.get(section) or reasons.get(f"{section}.{key}")


def warnings_about(config: Config, reasons: Reasons) -> list[str]:
    """Return a warning for each reason, with the keys that the config sets in vain."""
    by_reason = defaultdict(list)
    for section, keys in explicit_settings(config).items():
        if section in reasons and len(keys) > _MOST_LISTED:
            by_reason[reasons[section]].append(f"[{section}]")
            continue
        for key in keys:
            if reason := _reason(section, key, reasons):
                by_reason[reason].append(f"{section}.{key}")
    return [
        f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect here, since {reason}."
        for reason, keys in by_reason.items()
    ]


def without_unused(settings: ConfigTree, reasons: Reasons, kept: ConfigTree | None = None) -> ConfigTree:
    """Leave out the keys that have no effect, but for those that `kept` has."""
    remaining = {
        section: {
            key: value
            for key, value in values.items()
            if not _reason(section, key, reasons) or key in (kept or {}).get(section, {})
        }
        for section, values in settings.items()
    }
    return {section: values for section, values in remaining.items() if values or not settings[section]}
