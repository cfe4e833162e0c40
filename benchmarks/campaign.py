"""The tests' campaign of faults against engine and driver, for a million events."""

import sys
from collections import Counter
from pathlib import Path

import common

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.campaign.world import World


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=10_000)
    arguments, totals = parser.parse_args(), Counter(violations=0)
    while totals["events"] < arguments.events:
        seed = arguments.seed + totals["episodes"]
        world = World(seed)
        if found := world.run():
            print(f"seed {seed}: {found}", file=sys.stderr)
        totals.update(episodes=1, events=world.events, pulses=len(world.evidence.fired), violations=len(found))
        totals.update(stops=len(world.evidence.stops))
    common.report({"campaign": dict(totals)}, arguments.json)
    sys.exit(bool(totals["violations"]))


if __name__ == "__main__":
    main()
