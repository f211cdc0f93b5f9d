"""Warning of a flag that is given twice, where only its last value counts."""

import collections
from typing import Any

from typer.core import TyperCommand

from qcjax.cli.process import tell


class WarnsOfRepeats(TyperCommand):
    """A command that warns if a flag with a single value is repeated, which Click allows."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # The parser's third result lists an option once for each time that it was given. It gets a
        # copy of the arguments because it consumes them.
        met = self.make_parser(ctx).parse_args(args=list(args))[2] if args else []
        for option, count in collections.Counter(met).items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                tell(
                    f"Warning: {option.opts[0]} is given {count} times, and all but the last had "
                    "no effect. Give it once; where it takes a list, join the items with commas."
                )
        return super().parse_args(ctx, args)
