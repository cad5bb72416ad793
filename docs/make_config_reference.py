"""Write the tables of config.md from the schema: python docs/make_config_reference.py"""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from dgpe.config.schema import Config, PotentialSource

PAGE = Path(__file__).with_name("config.md")
MARK = "<!-- Generated from here on by make_config_reference.py. -->\n"


def table(name, section):
    lines = [f"\n## `[{name}]`\n", section.__doc__, "", "| key | default | meaning |", "|---|---|---|"]
    for key, field in section.model_fields.items():
        default = field.json_schema_extra["derived"]
        if not default and not field.is_required() and field.default not in (None, {}):
            default = f"`{json.dumps(field.default)}`"
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        meaning = field.description + f" One of {', '.join(f'`{word}`' for word in choices)}." * bool(choices)
        lines.append(f"| `{key}` | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


def page():
    sections = [(name, field.annotation) for name, field in Config.model_fields.items()]
    sections.insert(1, ("problem.potential", PotentialSource))
    return PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "".join(table(*section) for section in sections)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
