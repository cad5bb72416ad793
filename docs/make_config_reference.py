"""Write the tables of config.md from the schema: python docs/make_config_reference.py"""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from dgpe.config.schema import sections

PAGE = Path(__file__).with_name("config.md")
MARK = "<!-- Generated from here on by make_config_reference.py. -->\n"


def table(name, section):
    title = f"[[{name}]]" if name == "problem.coupling" else f"[{name}]"
    lines = [f"\n## `{title}`\n", section.__doc__, "", "| key | default | meaning |", "|---|---|---|"]
    for key, field in section.model_fields.items():
        if not field.description:  # a table of its own
            continue
        default = field.json_schema_extra["derived"]
        if not default and not field.is_required() and field.default not in (None, {}):
            default = f"`{json.dumps(field.default)}`"
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        meaning = field.description + f" One of {', '.join(f'`{word}`' for word in choices)}." * bool(choices)
        lines.append(f"| `{key}` | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


def page():
    return PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "".join(table(*pair) for pair in sections().items())


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
