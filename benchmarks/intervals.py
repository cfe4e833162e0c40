"""How often the intervals of a recruitment curve, and of a ratio of two medians, hold a planted truth."""

import common

from tests.planners import test_recruitment as recruitment
from tests.report import test_statistics as ratios

CURVES, COMPARISONS = 60, 4000


def main() -> None:
    arguments, rows = common.parser(__doc__).parse_args(), {}
    for family in recruitment.FAMILIES:
        for noise in recruitment.NOISES:
            held = recruitment.coverage(family, noise, CURVES)
            rows[f"{family}, {noise}"] = dict(zip(("threshold", "slope", "plateau", "reliable"), held, strict=True))
    for kind in ratios.DRAWS:
        rows[kind] = {f"{count} trials": ratios.coverage(kind, count, 1, COMPARISONS) for count in (10, 20)}
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
